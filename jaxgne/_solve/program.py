"""What is compiled: the solve of one checked request."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import anywhere, exact_products
from .._base.pytree import select
from .._base.templates import with_numbers
from .._base.vectors import Point
from .._game.formulation import BaseGame
from .._inclusion.topology import Coordinator, Peers
from .._solvers.auto import Auto, run_in_turn, solvers_for
from .._solvers.base import Limits, Outcome, Solver, Task
from .._solvers.history import Recorder
from .._solvers.interior.solver import InteriorPoint
from .._solvers.splitting import Splitting
from .._solvers.status import IRREDUCIBLE, Status
from .implicit import Verdict, differentiable
from .problem import Problem
from .request import Options
from .solution import Solution
from .start import Start


class Run(NamedTuple):
    """Where a solve ended. Nothing in it carries a derivative."""

    end: Outcome
    topology: Coordinator
    point: Point  # of the game's own inclusion
    spread: Point | None  # of a network's
    counts: tuple[Array, Array, Array]


def problem_of(game: BaseGame, options: Options) -> Problem:
    """The papers' methods run on the game as it was stated, and the others on its reduction."""
    reduces = isinstance(options.method, Auto | InteriorPoint)
    whole_steps = options.network is None and not options.history_rows
    game = with_numbers(game, options.numbers)
    return Problem(game, options.dtype, reduces, reduces and whole_steps and options.eliminates)


def solvers_of(topology: Coordinator, warm: bool, options: Options) -> list[Solver]:
    return solvers_for(options.method, topology, warm, options.min_move is not None, options.depth)


def iterate(problem: Problem, start: Start | None, options: Options) -> Run:
    method, topology = options.method, problem.topology(options.method, options.network)
    watch = problem.watcher(options.watch, topology) if options.watch else None
    recorder = Recorder(options.history_rows, watch, topology, method)
    limits = Limits(options.tol, jnp.asarray(options.max_iter, jnp.int32), options.min_move)
    warm = start is not None and (start.cold is None or ~start.cold)
    solvers = solvers_of(topology, start is not None, options)
    splits = any(isinstance(solver, Splitting) for solver in solvers)
    task = Task.of(problem.start_on(topology, start, splits), False, limits, recorder)
    solvers, task = lax.stop_gradient((solvers, task))
    end = run_in_turn(solvers, task._replace(warm=warm), options.depth)
    spread = end.point if isinstance(topology, Peers) else None
    counts = (end.iterations, *recorder.work(end.iterations, end.extra))
    return Run(end, task.topology, topology.gather(end.point), spread, counts)


def solve_one(game: BaseGame, start: Start | None, options: Options) -> Solution:
    """With a ``depth``, a game whose numbers forbid its reduction ends ``IRREDUCIBLE``."""
    with exact_products():
        problem = problem_of(game, options)
        if problem.switches is None:
            return _solved(problem, start, options)
        exact = problem.switches.exact
        if options.depth is not None:
            reduced = _solved(problem, start, options._replace(max_iter=options.max_iter * exact))
            return reduced._replace(status=jnp.where(exact, reduced.status, IRREDUCIBLE))

        def attempt(wanted: Array, options: Options) -> Solution:
            """The derivative of an attempt that is not wanted may be NaN, and must go nowhere."""
            held = select(wanted, game, lax.stop_gradient(game))
            options = options._replace(max_iter=options.max_iter * wanted)
            return _solved(problem_of(held, options), start, options)

        def either() -> Solution:
            stated = attempt(~exact, options._replace(eliminates=False, method=InteriorPoint()))
            return select(exact, reduced, shaped_like(reduced, stated))

        reduced = attempt(exact, options)
        return lax.cond(anywhere(~exact), either, lambda: reduced)


def shaped_like(reduced: Solution, stated: Solution) -> Solution:
    """Give the solution of a game as stated the further multipliers that its reduction has."""
    axes, more = stated.status.shape, reduced._private[len(stated._private) :]
    zeros = (jnp.zeros((*axes, *part.shape[len(axes) :]), part.dtype) for part in more)
    return stated._replace(_private=(*stated._private, *zeros))


def _solved(problem: Problem, start: Start | None, options: Options) -> Solution:
    run = iterate(problem, start, options)
    status, error = run.end.status, run.end.residual
    verdict = Verdict(error, options.tol, status == Status.SOLVED)
    point = differentiable(options.failed_derivative, problem.inclusion, run.point, verdict)
    return problem.solution(point, status, error, run.counts, run.end.history, run.spread)


def retraced(game: BaseGame, sol: Solution, options: Options) -> Solution:
    """A known solution, as a function of its game that has the right derivative."""
    with exact_products():
        problem, verdict = (
            problem_of(game, options),
            Verdict(sol.residual, options.tol, sol.success),
        )
        point = lax.stop_gradient(
            problem.point(Start(sol.x, sol._strategy, sol.multipliers, sol._private))
        )
        point = differentiable(options.failed_derivative, problem.inclusion, point, verdict)
        counts = sol.iterations, sol.evaluations, sol.rounds
        return problem.solution(point, sol.status, sol.residual, counts)
