"""Solving one game."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.compiling import compiled, in_transformation
from .._base.control import exact_products
from .._base.vectors import Point
from .._game.formulation import BaseGame
from .._game.network import Network
from .._inclusion.topology import Coordinator, Peers
from .._methods.base import Method
from .._solvers.auto import Auto, run_in_turn, solvers_for
from .._solvers.base import Limits, Outcome, Task
from .._solvers.history import Recorder
from .._solvers.interior.solver import InteriorPoint
from .._solvers.status import UNFINISHED, Status
from .implicit import Verdict, differentiable
from .problem import Problem
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .start import Start

T = TypeVar("T")
S = TypeVar("S", bound=Solution)


def solve(
    game: BaseGame,
    method: Method | InteriorPoint | None = None,
    *,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    history: bool | Callable[..., Any] = False,
    failed_derivative: str = "nan",
    min_move: Any = None,
) -> Solution:
    """Find a variational generalized Nash equilibrium. Works inside ``jit``, ``vmap`` and ``grad``.

    A game that cannot be solved raises nothing: check ``sol.success``.

    Args:
        game: A ``Game``, ``AggregativeGame``, ``MixedGame`` or ``FiniteGame``.
        method: One of ``gne.methods``, by default ``Auto()``.
        tol: The relative KKT residual to reach: by default 1e-9, or 1e-4 in float32. With 0 the
            method runs for all of ``max_iter``, unless it lands exactly on a solution.
        max_iter: The most iterations.
        init: A profile, or an earlier solution, whose multipliers are then used too.
        network: Run with no coordinator: each agent keeps its own multipliers, and hears only
            those of its neighbours. Success then requires that they agree.
        history: ``True`` records every iteration. A function of x also has its values recorded.
        failed_derivative: The derivative of a solution that is not ``SOLVED``: ``"nan"``, or
            ``"zero"`` so that a loss over a batch can mask such games.
        min_move: Also stop once a step changes no entry by more than this, as some papers do. The
            status is then ``MAX_ITER``, unless the residual is within ``tol`` too.
    """
    request = as_request(
        game, method, tol, max_iter, init, history, failed_derivative, min_move, network
    )
    return trimmed(run_lazily(solve_one, *request))


def run_lazily(
    function: Callable[..., T], game: BaseGame, start: Start | None, options: Options
) -> T:
    """Run a function whose result has a status, and compile only the solvers that it needs."""
    if in_transformation():
        return compiled(function)(game, start, options)
    for depth in itertools.count(1):
        result = compiled(function)(game, start, options._replace(depth=depth))
        if np.asarray(result.status) != UNFINISHED:
            break
    return result


def trimmed(solution: S) -> S:
    """Drop the rows of a concrete history that no game has reached."""
    if solution.history is None or is_traced(solution):
        return solution
    iterations = np.asarray(solution.iterations)
    rows = (*[slice(None)] * iterations.ndim, slice(iterations.max(initial=0) + 1))
    history = jax.tree.map(
        lambda v: jax.device_put(np.array(np.asarray(v)[rows])), solution.history
    )
    return solution._replace(history=history)


class Run(NamedTuple):
    """Where a solve ended. Nothing in it carries a derivative."""

    end: Outcome
    topology: Coordinator
    point: Point  # of the game's own inclusion
    spread: Point | None  # of a network's
    counts: tuple[Array, Array, Array]


def iterate(problem: Problem, start: Start | None, options: Options) -> Run:
    method, topology = options.method, problem.topology(options.method, options.network)
    watch = options.watch and problem.of_profile(options.watch)
    recorder = Recorder(options.history_rows, watch, topology, method)
    limits = Limits(options.tol, jnp.asarray(options.max_iter, jnp.int32), options.min_move)
    task = Task.of(problem.start_on(topology, start), start is not None, limits, recorder)
    method, task = lax.stop_gradient((method, task))
    end = run_in_turn(solvers_for(method, task.topology, task.warm), task, options.depth)
    spread = end.point if isinstance(topology, Peers) else None
    counts = (end.iterations, *recorder.work(end.iterations, end.extra))
    return Run(end, task.topology, topology.gather(end.point), spread, counts)


def problem_of(game: BaseGame, options: Options) -> Problem:
    """The papers' methods run on the game as it was stated, and the others on its reduction."""
    return Problem(game, options.dtype, isinstance(options.method, Auto | InteriorPoint))


def solve_one(game: BaseGame, start: Start | None, options: Options) -> Solution:
    """Solve a checked request, under a trace."""
    with exact_products():
        problem = problem_of(game, options)
        run = iterate(problem, start, options)
        status, error = run.end.status, run.end.residual
        verdict = Verdict(error, options.tol, status == Status.SOLVED)
        point = differentiable(options.failed_derivative, problem.inclusion, run.point, verdict)
        return problem.solution(point, status, error, run.counts, run.end.history, run.spread)
