"""Games over a horizon, condensed to games in the inputs alone.

The states are rolled out from the inputs, so each player's gradient passes back through the
dynamics with a costate of its own. Dynamics stated as a shared constraint would give all players
one costate, which is another game.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import as_count, as_real, as_shaped, is_traced
from .._base.closure import Closure
from .._base.dtypes import common_dtype, with_dtype
from .._base.pytree import static
from .._base.recording import Reader
from .._base.sparse import as_params
from .._base.structure import is_affine
from .._base.vectors import finite_or
from .._sets.base import Shape
from .._sets.box import Box
from .formulation import BaseGame, Block, Formulation, Parts, Term
from .path import PathConstraint, as_path_constraints, path_term
from .players import as_weights, full_weights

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
        self._set(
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
            raise ValueError(f"sol has inputs of shape {sol.x.shape}, but this game's are {wanted}.")
        n_paths = len(self.state_constraints) + len(self.stage_constraints)
        predicted, time, guess = _shifted(sol, self.time, n_paths, len(games))
        state = predicted if state is None else as_shaped("state", state, predicted.shape)
        params = self.params if params is None else _like(as_params(params), self.params)
        state = with_dtype(state, predicted.dtype)
        return self._replace(initial_state=state, params=params, time=time), guess

    def _profile_shape(self) -> Shape:
        return self.horizon, sum(self.sizes)

    def _times(self) -> Array:
        return self.time + jnp.arange(self.horizon + 1)

    def _states(self, inputs: Array) -> Array:
        def step(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            x = jnp.asarray(self.dynamics(x, *stage, self.params), inputs.dtype)
            return x, x

        first = jnp.asarray(self.initial_state, inputs.dtype)
        return jnp.concatenate([first[None], lax.scan(step, first, (inputs, self._times()[:-1]))[1]])

    def _cost(self, player: int, states: Array, inputs: Array) -> Array:
        stage, final, times = self.stage_costs[player], self.final_costs[player], self._times()
        each = jax.vmap(stage, (0, 0, 0, None))(states[:-1], inputs, times[:-1], self.params)
        last = 0 if final is None else final(states[-1], times[-1], self.params)
        return jnp.asarray(each.sum() + last, inputs.dtype)

    def _terms(self, dtype: Any) -> list[Term]:
        def on_states(function: Function) -> Function:
            return lambda u: jax.vmap(function)(self._states(*u)[1:], self._times()[1:])

        def on_stages(function: Function) -> Function:
            return lambda u: jax.vmap(function)(self._states(*u)[:-1], *u, self._times()[:-1])

        def at_end(function: Function) -> Function:
            return lambda u: jnp.atleast_1d(function(self._states(*u)[-1], self._times()[-1]))

        inputs = jax.ShapeDtypeStruct(self._profile_shape(), dtype)
        linear = is_affine(Closure(lambda inputs: self._states(inputs), inputs))
        return [
            *(path_term(c, self.params, linear, on_states) for c in self.state_constraints),
            *(path_term(c, self.params, linear, on_stages) for c in self.stage_constraints),
            *(path_term(c, self.params, linear, at_end) for c in self.final_constraints),
        ]

    def _formulate(self, dtype: Any) -> Formulation:
        shape, players = self._profile_shape(), range(len(self.sizes))
        owners = np.repeat(np.array(players, np.int32), self.sizes)
        is_own = owners == np.array(players)[:, None, None]

        def gradient(parts: Parts) -> Parts:
            """One pass forwards, and one backwards that carries every player's costate."""
            states, pull_back = jax.vjp(self._states, *parts)
            slopes = [jax.grad(self._cost, (1, 2))(i, states, *parts) for i in players]
            by_state, by_input = map(jnp.stack, zip(*slopes, strict=True))
            own = jnp.where(is_own, by_input + jax.vmap(pull_back)(by_state)[0], 0).sum(axis=0)
            return (own * full_weights(self.weights, len(players), dtype)[owners],)

        def costs_alone(moved: Parts, parts: Parts) -> Array:
            inputs = jnp.where(is_own, moved[0], parts[0])
            states = jax.vmap(self._states)(inputs)
            return jnp.stack([self._cost(i, states[i], inputs[i]) for i in players])

        return Formulation(
            [Block("x", self.input_bounds, shape)],
            gradient,
            self._terms(dtype),
            join=lambda parts: parts[0],
            split=lambda inputs: (inputs,),
            owners=(jnp.broadcast_to(owners, shape),),
            n_players=len(players),
            costs_alone=costs_alone,
            largest=self.horizon * max(self.sizes),
        )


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
        return as_count("time", time, minimum=0)
    if np.ndim(time) or not jnp.issubdtype(time.dtype, jnp.integer):
        raise TypeError("time must be one whole number.")
    return time.astype(int)


def _like(new: Any, old: Any) -> Any:
    """The functions were traced on the old params, and so hold only for their shapes."""
    found, wanted = (
        (jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree)))) for tree in (new, old)
    )
    if found != wanted:
        raise ValueError(f"params must keep their structure and shapes, {wanted}, but are {found}.")
    return new
