"""Solving one game."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.checks import is_traced
from .._base.closure import Closure
from .._base.compiling import compiled
from .._base.control import exact_products
from .._base.vectors import Vector
from .._game.formulation import BaseGame
from .._inclusion.inclusion import Inclusion
from .._methods.base import Method
from .history import Recorder
from .loop import Loop
from .request import DEFAULT_MAX_ITER, Options, as_request
from .solution import Solution
from .start import Start, starting_point


def solve(
    game: BaseGame,
    method: Method | None = None,
    *,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    init: Any = None,
    history: bool | Callable[..., Any] = False,
) -> Solution:
    """Find a variational generalized Nash equilibrium. Works inside ``jit`` and ``vmap``.

    A game that cannot be solved raises nothing: check ``sol.success``.

    Args:
        game: A ``Game``, ``AggregativeGame`` or ``MixedGame``.
        method: One of ``gne.methods``, by default ``Auto()``.
        tol: The relative KKT residual to reach: by default 1e-8, or 1e-4 in float32. With 0 the
            method runs for all of ``max_iter``, unless it lands exactly on a solution.
        max_iter: The most iterations.
        init: A profile, or an earlier solution, whose multipliers are then used too.
        history: ``True`` records every iteration. A function of x also has its values recorded.
    """
    solution = compiled(solve_one)(*as_request(game, method, tol, max_iter, init, history))
    return trimmed(solution)


def trimmed(solution: Solution) -> Solution:
    """Drop the rows of a concrete history that no game has reached."""
    if solution.history is None or is_traced(solution):
        return solution
    iterations = np.asarray(solution.iterations)
    rows = (*[slice(None)] * iterations.ndim, slice(iterations.max(initial=0) + 1))
    history = jax.tree.map(lambda v: jax.device_put(np.array(np.asarray(v)[rows])), solution.history)
    return solution._replace(history=history)


def solve_one(game: BaseGame, start: Start | None, options: Options) -> Solution:
    """Solve a checked request, under a trace."""
    with exact_products():
        formulation = game._formulate(options.dtype)
        inclusion = Inclusion.of(formulation, options.dtype)

        def of_kind(kind: str, point: Any) -> tuple[jax.Array, ...]:
            pairs = zip(inclusion.kinds, jax.tree.leaves(point), strict=False)
            return tuple(part for found, part in pairs if found == kind)

        def watch(x: Vector) -> Any:
            assert options.watch is not None
            return options.watch(formulation.join(of_kind("x", x)))

        watcher = options.watch and Closure(watch, inclusion.shapes.primal)
        point = starting_point(inclusion, formulation, game._profile_shape(), start)
        max_iter = jnp.asarray(options.max_iter, jnp.int32)
        recorder = Recorder(options.history_rows, watcher)
        end = Loop(inclusion, options.method, point, options.tol, max_iter, recorder, options.lean).run()
        point = end.state.point

        actions = game._action_set()
        strategy = actions and point.primal.parts[0]
        return Solution(
            x=formulation.join(of_kind("x", point)),
            multipliers=of_kind("multipliers", point),
            status=end.status,
            residual=end.residual,
            iterations=end.iterations,
            history=end.history,
            expected_actions=actions and actions._mean(strategy),
            _private=of_kind("private", point),
            _strategy=strategy,
            _actions=actions,
        )
