"""Solving one game."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.compiling import compiled
from .._base.control import exact_products
from .._base.vectors import Point
from .._game.formulation import BaseGame
from .._game.network import Network
from .._inclusion.scaling import Scaling
from .._inclusion.topology import Coordinator, Peers
from .._methods.auto import Auto
from .._methods.base import Method
from .._methods.clearing import Clearing
from .head_start import HeadStart
from .history import Recorder
from .implicit import Verdict, differentiable
from .loop import Loop
from .problem import Problem
from .progress import Limits, Progress
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .start import Start
from .status import Status

S = TypeVar("S", bound=Solution)


def solve(
    game: BaseGame,
    method: Method | None = None,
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
    solution = compiled(solve_one)(
        *as_request(
            game, method, tol, max_iter, init, history, failed_derivative, min_move, network
        )
    )
    return trimmed(solution)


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
    """Where a method ended. Nothing in it carries a derivative."""

    end: Progress
    scaling: Scaling
    topology: Coordinator
    point: Point  # of the game's own inclusion
    spread: Point | None  # of a network's
    counts: tuple[Array, Array, Array]
    clearing: Clearing | None


def iterate(problem: Problem, start: Start | None, options: Options) -> Run:
    method, topology = options.method, problem.topology(options.method, options.network)
    watch = options.watch and problem.of_profile(options.watch)
    recorder = Recorder(options.history_rows, watch, topology, method)
    limits = Limits(options.tol, jnp.asarray(options.max_iter, jnp.int32), options.min_move)
    origin = problem.start_on(topology, start)
    markets = problem.game._markets(options.dtype) if options.clears else None
    clearing = Clearing.of(markets, problem.inclusion)
    head_start = HeadStart(clearing, start is not None, options.brief) if clearing else None
    loop = Loop(topology, method, origin, limits, recorder, head_start, options.lean)
    loop = lax.stop_gradient(loop)
    end, scaling = loop.run()
    spread = end.state.point if isinstance(topology, Peers) else None
    counts = (end.iterations, *recorder.work(end.iterations, end.extra))
    point, clearing = topology.gather(end.state.point), lax.stop_gradient(clearing)
    return Run(end, scaling, loop.topology, point, spread, counts, clearing)


def solve_one(game: BaseGame, start: Start | None, options: Options) -> Solution:
    """Solve a checked request, under a trace."""
    with exact_products():
        problem = Problem(game, options.dtype, isinstance(options.method, Auto))
        run = iterate(problem, start, options)
        status, error = run.end.status, run.end.residual
        verdict = Verdict(run.scaling, error, options.tol, status == Status.SOLVED, run.clearing)
        point = differentiable(options.failed_derivative, problem.inclusion, run.point, verdict)
        return problem.solution(point, status, error, run.counts, run.end.history, run.spread)
