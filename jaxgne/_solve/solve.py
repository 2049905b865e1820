"""Solving one game."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from .._base.checks import is_traced
from .._base.compiling import compiled
from .._game.formulation import BaseGame
from .._game.network import Network
from .._methods.base import Method
from .._solvers.interior.solver import InteriorPoint
from .._solvers.status import IRREDUCIBLE, UNFINISHED
from .eager import Runner, run
from .outline import is_small, uniform_start
from .program import retraced, shaped_like, solve_one
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .start import Start

S = TypeVar("S", bound=Solution)


def solve(
    game: BaseGame,
    method: Method | InteriorPoint | None = None,
    *,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    history: bool | str | Callable[..., Any] = False,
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
            With ``"iterates"`` those are ``x`` and the ``multipliers``, each agent's on a network.
        failed_derivative: The derivative of a solution that is not ``SOLVED``: ``"nan"``, or
            ``"zero"`` so that a loss over a batch can mask such games.
        min_move: Also stop once a step changes no entry by more than this, as some papers do. The
            status is then ``MAX_ITER``, unless the residual is within ``tol`` too.
    """
    request = as_request(
        game, method, tol, max_iter, init, history, failed_derivative, min_move, network
    )
    return trimmed(run(Runner(_lazily, _at_once, retraced), request))


def _at_once(game: BaseGame, start: Start | None, options: Options) -> Solution:
    return compiled(solve_one)(game, start, options)


def _lazily(game: BaseGame, start: Start | None, options: Options) -> tuple[Solution, bool]:
    """Compile only the solvers that the game needs."""
    program = compiled(solve_one, is_small(game, options))
    given = uniform_start(game, start, options)
    for depth in itertools.count(1):
        sol = program(game, given, options._replace(depth=depth))
        if (status := np.asarray(sol.status)) != UNFINISHED:
            break
    if status != IRREDUCIBLE:
        return sol, True
    return shaped_like(sol, _lazily(game, start, options._replace(eliminates=False))[0]), False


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
