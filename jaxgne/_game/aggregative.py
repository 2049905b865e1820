"""Games of many agents who meet through a total."""

from collections.abc import Callable, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_count, as_flag
from .._base.data import as_agents, as_params
from .._base.dtypes import common_dtype
from .._base.pytree import static
from .._jax.closure import Closure
from .._jax.recording import Reader
from .._jax.rewriting import see_through
from .._sets.base import Shape
from .closed_over import check_closed_over
from .constraints import Capacity, Constraint, as_constraints
from .formulation import Aggregate, BaseGame, Block, Formulation, Parts
from .matching import GameLabels, index_of, matched_agents, matched_own, matched_params
from .nonsmooth import Nonsmooth
from .players import Local, as_local, as_nonsmooth, as_weights, full_weights, local_parts

WARDROP_ADVICE = (
    "For agents of both kinds, leave wardrop off and put the flags in agents. In the cost, "
    "jax.lax.stop_gradient marks what a player takes as given: "
    'total = jnp.where(agent["flag"], jax.lax.stop_gradient(total), total).'
)


class AggregativeGame(BaseGame):
    """N agents who each minimise ``cost(x_i, total, agent, params)``, in time linear in N.

    Args:
        cost: Returns a scalar. ``total`` is the sum of all contributions, the agent's own included.
        shape: ``(N, n)``, the shape of the profile and of ``sol.x``.
        agents: A pytree with leading axis N. ``agent`` is row i of it.
        params: Any pytree of numbers that all agents see.
        local: One set, whose fields broadcast against ``(N, n)``, or ``(N,)`` for totals and radii.
        shared: Constraints that bind the agents together. ``Capacity`` bounds the total.
        contribution: ``contribution(x_i, agent)``, by default x_i.
        wardrop: Whether agents take the total as given, rather than see their own effect on it.
        nonsmooth: A nonsmooth cost that is added to each agent's.
        weights: Rosen's weights r > 0. Agent i then faces the prices ``multipliers / r[i]``.

    >>> def cost(x, total, agent, price):
    ...     return x @ (total - price)
    >>> gne.solve(gne.AggregativeGame(cost, (3, 1), params=8.0)).x.round(4).tolist()
    [[2.0], [2.0], [2.0]]
    """

    cost: Callable[..., Array] = static()
    shape: tuple[int, int] = static()
    agents: Any
    params: Any
    local: Local
    shared: tuple[Constraint, ...]
    contribution: Callable[..., Array] = static()
    wardrop: bool = static()
    nonsmooth: Nonsmooth | None
    weights: Any

    def __init__(
        self,
        cost: Callable[..., Array],
        shape: Shape,
        agents: Any = None,
        params: Any = None,
        local: Local = None,
        shared: Sequence[Constraint] = (),
        *,
        contribution: Callable[..., Array] | None = None,
        wardrop: bool = False,
        nonsmooth: Nonsmooth | None = None,
        weights: Any = None,
    ) -> None:
        shape = as_table_shape(shape)
        wardrop = as_flag("wardrop", wardrop, WARDROP_ADVICE)
        players = index_of("agents", agents)
        agents, params = matched_agents(agents, players), matched_params(params, players)
        local = matched_own("local", local, shape, players)
        nonsmooth = matched_own("nonsmooth", nonsmooth, shape, players)
        weights = as_weights(weights, shape[0], players)
        labels = GameLabels(players).including(
            agents=agents,
            params=params,
            local=local,
            shared=shared,
            nonsmooth=nonsmooth,
            weights=weights,
        )
        agents, params = as_agents(agents), as_params(params)
        dtype = common_dtype((agents, params, local, shared, nonsmooth, weights))
        own, agent = shape[1:], one_agent(agents, shape[0])
        reader = Reader(dtype, agent, params)
        contribution = reader.given(agent).array(
            "contribution(x_i, agent)", contribution or _whole_decision, "constraint", own
        )
        total = contribution._shape
        cost = reader.scalar("cost(x_i, total, agent, params)", cost, "cost", own, total)
        local = as_local("local", local, shape, reader)
        nonsmooth = as_nonsmooth("nonsmooth", nonsmooth, shape, reader)
        self._set(cost=cost, shape=shape, agents=agents, params=params, local=local)
        self._set(contribution=contribution, wardrop=wardrop, nonsmooth=nonsmooth)
        self._set(shared=as_constraints(shared, shape[0], shape, total, reader.given(params)))
        self._set(weights=weights, _input_labels=labels)
        check_closed_over(self)

    def __repr__(self) -> str:
        return (
            f"AggregativeGame({self.shape[0]} agents, {self.shape[1]} variables each, "
            f"{len(self.shared)} shared constraints, {'Wardrop' if self.wardrop else 'Nash'})"
        )

    def _profile_shape(self) -> Shape:
        return self.shape

    def _rows(self, x: Array) -> Array:
        return x

    def _from_rows(self, rows: Array) -> Array:
        return rows

    def _bind(self, function: Callable[..., Array]) -> Callable[..., Array]:
        each = jax.vmap(lambda *arguments: function(*arguments, self.params))
        return lambda *arguments: each(*arguments, self.agents)

    def _contributions(self, x: Array) -> Array:
        return jax.vmap(self.contribution)(x, self.agents)

    def _total(self, x: Array) -> Array:
        return self._contributions(x).sum(axis=0)

    def _own_gradient(self, own: Array, total: Array, agent: Any) -> Array:
        def cost(own: Array, total: Array) -> Array:
            return jnp.asarray(self.cost(own, total, agent, self.params), own.dtype)

        if self.wardrop:
            return jax.grad(cost)(own, total)
        direct, through_total = jax.grad(cost, (0, 1))(own, total)
        _, pull_back = jax.vjp(lambda own: self.contribution(own, agent), own)
        return direct + pull_back(through_total)[0]

    def _own_change(self, own: Array, total: Array, agent: Any, shift: Array) -> Array:
        """How an agent's gradient moves with the total. Its nonlinear steps serve all agents."""
        gradient = see_through(Closure(self._own_gradient, own, total, agent))
        return jax.jvp(lambda total: gradient(own, total, agent), (total,), (shift,))[1]

    def _pseudogradient(self, x: Array, total: Array, shifts: Array | None = None) -> Array:
        if shifts is None:
            slopes = jax.vmap(self._own_gradient, (0, None, 0))(x, total, self.agents)
        else:
            slopes = jax.vmap(self._own_change, (0, None, 0, 0))(x, total, self.agents, shifts)
        if self.weights is None:
            return slopes
        return full_weights(self.weights, len(x), x.dtype)[:, None] * slopes

    def _costs_alone(self, y: Array, x: Array) -> Array:
        change = self._contributions(y) - self._contributions(x)
        totals = self._total(x) + (jnp.zeros_like(change) if self.wardrop else change)
        return self._bind(self.cost)(y, totals).astype(x.dtype)

    def _nonsmooth_costs(self, x: Array) -> Array:
        return jnp.zeros(len(x)) if self.nonsmooth is None else self.nonsmooth._value(x, self._bind)

    def _formulate(self, dtype: Any) -> Formulation:
        weights, zero = (
            full_weights(self.weights, self.shape[0], dtype),
            jnp.zeros(self.shape, dtype),
        )
        local, private = local_parts(self.local, self.nonsmooth, zero, weights, self._bind)
        shared = [c._term(self._rows, self._contributions, self.params) for c in self.shared]

        terms = [term.after(itemgetter(0)) for term in shared + private]
        return Formulation(
            [Block("x", local, self.shape)],
            lambda parts: (self._pseudogradient(parts[0], self._total(parts[0])),),
            terms,
            join=itemgetter(0),
            split=lambda x: (x,),
            owners=(row_numbers(self.shape),),
            n_players=self.shape[0],
            costs_alone=lambda y, x: self._costs_alone(y[0], x[0]),
            largest=self.shape[1],
            nonsmooth_costs=lambda parts: self._nonsmooth_costs(parts[0]),
            weights=weights,
            aggregate=self._aggregate(dtype),
        )

    def _aggregate(self, dtype: Any) -> Aggregate:
        shape = jax.eval_shape(self._total, jax.ShapeDtypeStruct(self.shape, dtype)).shape

        def gradient(parts: Parts, total: Array, *shifts: Array) -> Parts:
            each = (rows.reshape(len(rows), *shape) for rows in shifts)
            return (self._pseudogradient(parts[0], total.reshape(shape), *each),)

        return Aggregate(
            lambda parts: self._contributions(parts[0]).reshape(self.shape[0], -1),
            gradient,
            len(shape) < 2 and [type(c) for c in self.shared] in ([], [Capacity]),
        )


def _whole_decision(own: Array, agent: Any) -> Array:
    return own


def row_numbers(shape: Shape) -> Array:
    return jax.lax.broadcasted_iota(jnp.int32, shape, 0)


def as_table_shape(shape: Any) -> tuple[int, int]:
    if not hasattr(shape, "__len__") or len(shape) != 2:
        raise ValueError(f"shape must be (number of agents, entries per agent), not {shape!r}.")
    return as_count("shape[0]", shape[0]), as_count("shape[1]", shape[1])


def one_agent(agents: Any, n_agents: int) -> Any:
    """Check that ``agents`` has a row per agent, and return a stand-in for one row."""
    for path, leaf in jax.tree.leaves_with_path(agents):
        if np.shape(leaf)[:1] != (n_agents,):
            raise ValueError(
                f"agents{jax.tree_util.keystr(path)} has shape {np.shape(leaf)}, but needs a "
                f"leading axis of {n_agents} agents. Make a list of numbers one array, and "
                "put what the agents have in common in params."
            )
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), agents)
