"""The interior-point solver: one run, and if it fails and recovery is wanted, some more."""

from ..._base.arrays import Array
from ..._base.pytree import Pytree
from ..._kkt.forms import Form
from ..._kkt.model import Linearisation
from ..._problem.presolve.constant_rows import ConstantRows, may_have_constant_rows
from ..._termination.certify import Candidate
from ..._termination.residual import Sizes, residual
from ..base import Outcome, Task
from ..history import History
from .first_point import first_point, set_up, where_defined
from .log import Log, record
from .path import Path
from .recovery import run_with_recovery
from .run import run_from


class InteriorPoint(Pytree):
    """A primal-dual interior-point method, which takes 10 to 40 steps whatever the conditioning.

    Each step solves a Newton system in the form that suits the game: dense, by agents, sparse or
    matrix-free. Active-set steps finish the solve, and from a good ``init`` they mostly suffice.
    It takes every set, constraint and nonsmooth cost but ``Prox``, and needs a coordinator.

    >>> game = gne.Game([lambda x, _: -x[0], lambda x, _: -2 * x[1]], [1, 1], None, gne.Box(0, 2),
    ...                 [gne.Capacity(3.0)])
    >>> gne.solve(game, gne.methods.InteriorPoint()).x.round(6).tolist()
    [1.0, 2.0]
    """

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations, iterations


def run_interior_point(task: Task, form: Form, recovers: bool) -> Outcome:
    problem, linearisation = task.problem, Linearisation(task.problem, form)
    if not may_have_constant_rows(problem):
        candidate, log = _run(task, linearisation, recovers)
    else:
        start = problem.off_bounds(task.start.omega)
        rows = ConstantRows.of(problem, linearisation.along, start, task.limits.tol)
        rest = rows.removed_from(problem)
        candidate, log = _run(
            task._replace(problem=rest), linearisation.with_bounds_of(rest), recovers
        )
        violated = rows.violated(problem, candidate.optimality.omega)
        candidate = candidate.with_violated_rows(problem, violated)
    omega, error = candidate.optimality.omega, candidate.optimality.residual
    history = record(task, log.history, log.iterations, omega, error)
    return Outcome(problem.point(omega), candidate, log.iterations, history, halted=log.halted)


def _run(task: Task, linearisation: Linearisation, recovers: bool) -> tuple[Candidate, Log]:
    start = task.start.omega
    start = task.problem.project(start) if task.start.warm else where_defined(task.problem, start)
    if task.history is not None:
        task = task._replace(history=_with_start(task, linearisation, start))
    candidate, log = (run_with_recovery if recovers else _run_once)(task, linearisation, start)
    return candidate._replace(knows_curvature=True), log


def _run_once(task: Task, linearisation: Linearisation, start: Array) -> tuple[Candidate, Log]:
    setup = set_up(task, linearisation, start)
    warm = task.problem.xp.asarray(task.start.warm)
    run = run_from(setup, Path.at(setup, first_point(setup, warm)), warm, Log.of(task))
    return Candidate(run.best), run.log


def _with_start(task: Task, linearisation: Linearisation, start: Array) -> History | None:
    problem, model = task.problem, linearisation.at(start)
    error = residual(problem, model, Sizes.of(problem, model, task.limits.tol))
    return record(task, task.history, task.iterations, start, error)
