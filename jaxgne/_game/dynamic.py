"""Games over a horizon, as a user states them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import finite_or
from .._base.checks import as_count, as_real, as_shaped, is_traced
from .._base.data import as_params
from .._base.dtypes import common_dtype, with_dtype
from .._base.pytree import static
from .._base.whole import beyond_range, held_as
from .._jax.recording import Reader
from .._sets.base import Shape
from .._sets.box import Box
from .closed_over import check_closed_over
from .condensed import Condensed
from .formulation import BaseGame, Formulation
from .matching import GameLabels, labels_in
from .path import PathConstraint, as_path_constraints
from .players import as_weights

Function = Callable[..., Array]


class DynamicGame(BaseGame):
    """Players steer a state with their inputs, and each plans its own for the whole horizon T.

    With x[k + 1] = dynamics(x[k], u[k], t, params), player i minimises the sum of
    ``stage_costs[i](x[k], u[k], t, params)`` over k < T, plus ``final_costs[i](x[T], t, params)``.
    t counts the steps: it is ``time + k``. A solution has ``states`` and ``inputs``.

    Args:
        dynamics: Returns the next state.
        stage_costs: One function for each player.
        sizes: The number of inputs of each player. u holds all of them, player after player.
        initial_state: An array of any shape.
        horizon: The number of steps, T.
        params: Any pytree of numbers.
        final_costs: A function or ``None`` for each player.
        input_bounds: A ``Box`` that broadcasts against (T, all inputs).
        state_constraints: On x[1] to x[T]. Their functions take ``(x, t, params)``.
        stage_constraints: On x[k] and u[k] for k < T. Their functions take ``(x, u, t, params)``.
        final_constraints: On x[T]. Their functions take ``(x, t, params)``.
        weights: Rosen's weights, as in ``Game``.
        time: The t of the initial state.

    >>> costs = [lambda x, u, t, _: u[0] ** 2, lambda x, u, t, _: 2 * u[1] ** 2]
    >>> empty = gne.Equality(lambda x, t, _: x)
    >>> tank = gne.DynamicGame(lambda x, u, t, _: x - u.sum(), costs, [1, 1], 6.0, horizon=2,
    ...                        final_constraints=[empty])
    >>> gne.solve(tank).inputs.round(6).tolist()
    [[2.0, 1.0], [2.0, 1.0]]
    """

    dynamics: Function = static()
    stage_costs: tuple[Function, ...] = static()
    final_costs: tuple[Function | None, ...] = static()
    sizes: tuple[int, ...] = static()
    horizon: int = static()
    initial_state: Any
    params: Any
    input_bounds: Box
    state_constraints: tuple[PathConstraint, ...]
    stage_constraints: tuple[PathConstraint, ...]
    final_constraints: tuple[PathConstraint, ...]
    weights: Any
    time: Any

    def __init__(
        self,
        dynamics: Function,
        stage_costs: Sequence[Function],
        sizes: Sequence[int],
        initial_state: Any,
        horizon: int,
        params: Any = None,
        *,
        final_costs: Sequence[Function | None] | None = None,
        input_bounds: Box | None = None,
        state_constraints: Sequence[PathConstraint] = (),
        stage_constraints: Sequence[PathConstraint] = (),
        final_constraints: Sequence[PathConstraint] = (),
        weights: Any = None,
        time: Any = 0,
    ) -> None:
        if not hasattr(sizes, "__len__") or len(sizes) == 0:
            raise ValueError("sizes must list the number of inputs of at least one player.")
        if not isinstance(input_bounds, Box | None):
            raise TypeError(f"input_bounds must be a Box, not {type(input_bounds).__name__}.")
        labels = GameLabels().including(
            sizes=sizes,
            initial_state=initial_state,
            params=params,
            input_bounds=input_bounds,
            weights=weights,
            state_constraints=state_constraints,
            stage_constraints=stage_constraints,
            final_constraints=final_constraints,
        )
        self._set(
            _input_labels=labels,
            sizes=tuple(as_count(f"sizes[{index}]", size) for index, size in enumerate(sizes)),
            horizon=as_count("horizon", horizon),
            params=as_params(params),
            input_bounds=input_bounds or Box(),
            weights=as_weights(weights, count := len(sizes)),
            time=_as_time(time),
        )
        self.input_bounds._check("input_bounds", self._profile_shape())
        state = as_real("initial_state", initial_state)
        constraints = state_constraints, stage_constraints, final_constraints
        dtype = common_dtype((state, self.params, input_bounds, constraints, self.weights))
        reader, x, u = Reader(dtype, 0, self.params), np.shape(state), (sum(self.sizes),)

        step = reader.array("dynamics(x, u, t, params)", dynamics, "constraint", x, u)
        if step._shape != x:
            raise ValueError(
                f"dynamics must return shape {x}, like initial_state, but returned {step._shape}."
            )
        stage_costs = _for_each_player("stage_costs", stage_costs, count)
        final_costs = [None] * count if final_costs is None else final_costs
        checked = functools.partial(as_path_constraints, n_players=count, reader=reader)
        self._set(
            dynamics=step,
            initial_state=with_dtype(state, dtype),
            stage_costs=tuple(
                reader.scalar(f"stage_costs[{i}](x, u, t, params)", cost, "cost", x, u)
                for i, cost in enumerate(stage_costs)
            ),
            final_costs=tuple(
                None
                if cost is None
                else reader.scalar(f"final_costs[{i}](x, t, params)", cost, "cost", x)
                for i, cost in enumerate(_for_each_player("final_costs", final_costs, count))
            ),
            state_constraints=checked("state_constraints", state_constraints, shapes=(x,)),
            stage_constraints=checked("stage_constraints", stage_constraints, shapes=(x, u)),
            final_constraints=checked("final_constraints", final_constraints, shapes=(x,)),
        )
        check_closed_over(self)

    def __repr__(self) -> str:
        players, inputs = len(self.sizes), sum(self.sizes)
        return f"DynamicGame({players} players, {inputs} inputs, horizon {self.horizon})"

    def advance(self, sol: Any, state: Any = None, params: Any = None) -> tuple[Self, Any]:
        """The game one step later, and ``sol`` shifted by that step, to be its ``init``.

        Args:
            sol: A solution of this game, or of this batch of games.
            state: The state that was measured. By default it is ``sol.states[1]``.
            params: New values, of the same shapes as the old.
        """
        games = np.shape(self._batch_marker)
        if getattr(sol, "states", None) is None:
            raise TypeError("advance takes the solution of a DynamicGame, and then the new state.")
        if sol.x.shape != (wanted := (*games, *self._profile_shape())):
            raise ValueError(
                f"sol has inputs of shape {sol.x.shape}, but this game's are {wanted}."
            )
        labels_in(self).including(state=state, params=params)
        n_paths = len(self.state_constraints) + len(self.stage_constraints)
        predicted, time, guess = _shifted(sol, self.time, n_paths, len(games))
        state = predicted if state is None else as_shaped("state", state, predicted.shape)
        params = self.params if params is None else _like(as_params(params), self.params)
        state = with_dtype(state, predicted.dtype)
        return self._replace(initial_state=state, params=params, time=time), guess

    def _profile_shape(self) -> Shape:
        return self.horizon, sum(self.sizes)

    def _states(self, inputs: Array) -> Array:
        return Condensed(self, inputs.dtype).states(inputs)

    def _formulate(self, dtype: Any) -> Formulation:
        return Condensed(self, dtype).formulation()


@functools.partial(jax.jit, static_argnums=(2, 3))
def _shifted(sol: Any, time: Any, n_paths: int, axis: int) -> tuple[Array, Array, Any]:
    """The next state and time, and a start: the last step repeats, and what is not finite is 0."""

    def later(path: Array) -> Array:
        steps = np.arange(1, path.shape[axis] + 1)
        return finite_or(jnp.take(path, steps, axis, mode="clip"))

    multipliers = *map(later, sol.multipliers[:n_paths]), *map(finite_or, sol.multipliers[n_paths:])
    guess = sol._replace(x=later(sol.x), states=later(sol.states), multipliers=multipliers)
    return jnp.take(sol.states, 1, axis), time + 1, guess


def _for_each_player(name: str, functions: Any, count: int) -> tuple[Any, ...]:
    if callable(functions) or not np.iterable(functions):
        raise TypeError(f"{name} must be a list with one function per player.")
    if len(functions := tuple(functions)) != count:
        raise ValueError(f"{name} has {len(functions)} entries, but sizes has {count} players.")
    return functions


def _as_time(time: Any) -> Any:
    if not is_traced(time):
        time = as_count("time", time, minimum=0)
        if beyond_range(time):
            raise ValueError(
                f"time is {time}, which does not fit in JAX's {held_as(time)}. Count the steps "
                "from a later origin, and put that origin in params."
            )
        return time
    if np.ndim(time) or not jnp.issubdtype(time.dtype, jnp.integer):
        raise TypeError("time must be one whole number.")
    return time.astype(int)


def _like(new: Any, old: Any) -> Any:
    """The functions were traced on the old params, and so hold only for their shapes."""
    found, wanted = (
        (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree))))
        for tree in (new, old)
    )
    if found != wanted:
        raise ValueError(f"params must keep their structure and shapes, {wanted}, but are {found}.")
    return new
