"""One stage of a plan on one game: pose the problem, run the solver, certify, and report."""

from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np

from .._base.arrays import FALSE, Array, namespace
from .._base.pytree import Packed, Pytree, Static, select
from .._game.formulation import BaseGame
from .._jax.backend import TRACED, Backend, Host
from .._jax.closure import Closure
from .._jax.control import frozen
from .._methods.base import Method
from .._problem.complementarity import Complementarity
from .._problem.operator import GameFunctions, KKTOperator
from .._problem.topology import Coordinator
from .._solvers.base import Limits, Outcome, StartingPoint, Task
from .._solvers.history import Recorder
from .._solvers.interior.solver import InteriorPoint, run_interior_point
from .._solvers.splitting.loop import run_splitting
from .._solvers.totals.solver import run_totals
from .._termination.certify import Verdict, certify
from .._termination.status import Status
from .plan import Solver, Stage
from .request import Options, filled
from .solution import Solution
from .start import Start, start_from
from .translation import Translation, translate

T = TypeVar("T")


class Result(NamedTuple, Generic[T]):
    """What a stage has found, and whether the plan must go on."""

    found: T
    is_open: Array  # whether a later solver might do better
    is_exact: Array  # whether presolve has kept the game's equilibria

    def calls_for(self, stage: Stage) -> Array:
        return ~self.is_exact if stage.is_fallback else self.is_open


class Posed(Pytree):
    """All that a solve needs of a game. Unlike a ``Translation``, it can leave a compiled call."""

    problem: Complementarity
    topology: Coordinator
    default_start: StartingPoint
    recorder: Recorder
    report: Closure  # from the topology's point to a solution that lacks its status
    is_exact: Array

    @classmethod
    def of(cls, translation: Translation, options: Options) -> "Posed":
        topology = translation.topology(options.method, options.network)
        watch = translation.watcher(options.watch, topology) if options.watch else None
        return cls(
            Complementarity.of(translation.inclusion),
            topology,
            starting_point(translation, topology, None),
            Recorder(options.history_rows, watch, topology, options.method),
            Closure(lambda point: translation.report(topology, point), topology.inclusion.shapes),
            translation.is_exact,
        )


def attempt(
    game: BaseGame,
    start: Start | None,
    previous: Solution | None,
    options: Options,
    stage: Stage,
    on: Backend = TRACED,
) -> Result[Solution]:
    """Run a stage, counting on from the ``previous`` stage's solution."""
    posed, task = prepare(game, start, previous, options, stage, on)
    outcome, verdict, is_open = run_solver(stage, task, options.method)
    evaluations, rounds = task.recorder.work(outcome.iterations, outcome.extra)
    solution = on.run(Closure.__call__, posed.report, outcome.point)._replace(
        status=verdict.status,
        residual=verdict.residual,
        iterations=outcome.iterations,
        evaluations=evaluations,
        rounds=rounds,
        history=outcome.history,
    )
    if stage.is_fallback:
        assert previous is not None
        return Result(with_multipliers_of(previous, solution), is_open, FALSE)
    is_exact = on.xp.asarray(posed.is_exact)
    return Result(solution, is_open & is_exact, is_exact)


def prepare(
    game: BaseGame,
    start: Start | None,
    previous: Solution | None,
    options: Options,
    stage: Stage,
    on: Backend,
) -> tuple[Posed, Task]:
    """Turn the game into the solver's task. On the host, each of the two parts is one call."""
    xp, presolves = on.xp, Static(stage.presolves)
    run = on.run if isinstance(on, Host) else lambda function, *arguments: function(*arguments)
    silent = options._replace(verbose=False, interrupt=None)  # so that these compile nothing anew
    posed: Posed = frozen(run(_pose, game, silent, presolves).unpack(_data(options)))
    resumed = previous if stage.resumes else None
    point = posed.default_start
    if start is not None or resumed is not None:
        point = frozen(run(_start, game, start, resumed, silent, presolves))

    recorder = posed.recorder._replace(verbose=options.verbose and isinstance(on, Host))
    history = (
        recorder.blank(on) if previous is None or previous.history is None else previous.history
    )
    max_iter = xp.asarray(options.max_iter, np.int32) * xp.asarray(posed.is_exact)
    min_move, interrupt = jax.tree.map(xp.asarray, (options.min_move, options.interrupt))
    return posed, Task(
        posed.problem.run_by(on),
        posed.topology,
        point._replace(omega=xp.asarray(point.omega)),
        Limits(xp.asarray(options.tol), max_iter, min_move, interrupt),
        recorder,
        xp.int32(0) if previous is None else xp.asarray(previous.iterations),
        jax.tree.map(xp.array, history),
    )


def run_solver(
    stage: Stage, task: Task, method: Method | InteriorPoint
) -> tuple[Outcome, Verdict, Array]:
    """The solver's outcome, the verdict on it, and whether a later solver might do better."""
    if stage.solver is Solver.TOTALS:
        outcome = run_totals(task)
    elif stage.solver is Solver.SPLITTING:
        assert isinstance(method, Method)
        outcome = run_splitting(task, method, stage.budget)
    else:
        outcome = run_interior_point(task, stage.form, stage.recovers)
    verdict = certify(task.problem, outcome.candidate, task.limits.tol)
    has_steps_left = task.limits.allow(outcome.iterations) & ~outcome.halted
    return outcome, verdict, ~verdict.is_conclusive & has_steps_left


def starting_point(
    translation: Translation, topology: Coordinator, start: Start | None
) -> StartingPoint:
    point, warm = translation.start_on(topology, start), start is not None
    omega = KKTOperator(GameFunctions(topology.whole)).lift(topology.gather(point), warm)
    return StartingPoint(point, omega, warm)


def with_multipliers_of(presolved: Solution, stated: Solution) -> Solution:
    """Give the solution of a game as stated the multipliers that presolve adds, as zeros."""
    added = (
        namespace(part).zeros_like(part) for part in presolved._private[len(stated._private) :]
    )
    return stated._replace(_private=(*stated._private, *added))


def _pose(game: BaseGame, options: Options, presolves: Static[bool]) -> Packed:
    translation = translate(game, options, presolves.value)
    return Packed.of(Posed.of(translation, filled(game, options)[1]), _data(options))


def _data(options: Options) -> tuple[Array, ...]:
    """The arrays that the game's functions close over, which may be large."""
    return options.hoisted.arrays if options.hoisted else ()


def _start(
    game: BaseGame,
    start: Start | None,
    resumed: Solution | None,
    options: Options,
    presolves: Static[bool],
) -> StartingPoint:
    """The user's start, or the point of an earlier stage that has merely run out of steps."""
    translation = translate(game, options, presolves.value)
    topology = translation.topology(options.method, options.network)
    given = starting_point(translation, topology, start)
    if resumed is None:
        return given
    later = starting_point(translation, topology, start_from(resumed))
    return select(resumed.status == Status.MAX_ITER, later, given._replace(warm=True))
