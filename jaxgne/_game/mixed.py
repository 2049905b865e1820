"""Mixed-integer games, played in mixed strategies."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, blank, check_data, check_scalar, require, result_shape
from .._base.closure import Closure
from .._base.pytree import static
from .._base.structure import is_affine
from .._sets.base import Shape
from .._sets.duals import Range
from .actions import Actions, Listed, Switches
from .aggregative import AggregativeGame, one_agent, row_numbers
from .constraints import Capacity, Constraint, as_constraints
from .formulation import BaseGame, Formulation, Parts, Term
from .game import Game

Function = Callable[..., Array]


class MixedGame(BaseGame):
    """Agents who each draw an action a_i from a finite set, and choose continuous decisions x_i.

    Costs and constraints that involve the actions count in expectation. This is the class of
    Ananduta and Grammatico (2022), section 2.

    Args:
        actions: ``Switches``, or for each agent an array with one action per row.
        continuous: A ``Game`` or ``AggregativeGame`` that holds the costs of x, its local sets,
            and shared constraints on x alone. ``None`` means that there is no x.
        action_cost: ``action_cost(a_i, agent, params)``, a scalar cost of the agent's own action.
        interaction: An array M that adds the cost ``a_i @ M[i, j] @ a_j`` for each j ≠ i.
        local: ``local(a_i, x_i, agent, params)``, whose expectation must be at most 0.
        contribution: ``contribution(a_i, x_i, agent)``, by default a_i.
        shared: ``Capacity`` constraints on the expected total of the contributions.
        agents: A pytree with a row per agent, by default that of ``continuous``.
        params: Any pytree of numbers, by default that of ``continuous``.

    ``local`` and ``contribution`` must each be a function of a_i plus a convex function of x_i.
    Where agents differ in size, a_i and x_i are padded with zeros. ``sol.multipliers`` lists those
    of ``continuous`` first.

    >>> pennies = gne.MixedGame([[-1, 1], [-1, 1]], interaction=[[0, 1], [-1, 0]])
    >>> gne.solve(pennies, gne.methods.BFoRB()).probabilities[0].tolist()
    [0.5, 0.5]
    """

    _actions: Actions
    continuous: Game | AggregativeGame | None
    action_cost: Function | None = static()
    interaction: Any
    local: Function | None = static()
    contribution: Function = static()
    shared: tuple[Constraint, ...]
    agents: Any
    params: Any
    _nonlinear: frozenset[str] = static()  # the functions that are not affine in the action

    def __init__(
        self,
        actions: Any,
        continuous: Game | AggregativeGame | None = None,
        *,
        action_cost: Function | None = None,
        interaction: Any = None,
        local: Function | None = None,
        contribution: Function | None = None,
        shared: Sequence[Capacity] = (),
        agents: Any = None,
        params: Any = None,
    ) -> None:
        actions = actions if isinstance(actions, Switches) else Listed.of(actions)
        agents = getattr(continuous, "agents", None) if agents is None else agents
        params = getattr(continuous, "params", None) if params is None else params
        contribution = contribution or _whole_action
        check_data("params", params)
        shape = actions.shape[1:] if isinstance(actions, Switches) else actions.action_shape
        action, agent = blank(shape), one_agent(agents, actions._n_agents)
        own = blank((_row_size(continuous, actions._n_agents),))

        if action_cost is not None:
            check_scalar("action_cost(a_i, agent, params)", action_cost, action, agent, params)
        if local is not None:
            result_shape("local(a_i, x_i, agent, params)", local, action, own, agent, params)
        total = result_shape("contribution(a_i, x_i, agent)", contribution, action, own, agent)
        if isinstance(shared, list | tuple) and not all(isinstance(c, Capacity) for c in shared):
            raise TypeError(
                "A MixedGame's shared takes only Capacity. Put constraints on x alone in "
                "continuous, and write the others as a contribution."
            )

        functions: dict[str, tuple] = {
            "action_cost": (action_cost, agent, params),
            "local": (local, own, agent, params),
            "contribution": (contribution, own, agent),
        }
        nonlinear = [name for name, (f, *rest) in functions.items() if _bends(f, action, *rest)]
        if nonlinear and isinstance(actions, Switches):
            actions = actions._listed(f"{nonlinear[0]} is not affine in the action")

        self._set(_actions=actions, continuous=continuous, agents=agents, params=params)
        self._set(action_cost=action_cost, local=local, contribution=contribution)
        self._set(interaction=_as_interaction(interaction, actions._n_agents, shape))
        self._set(shared=as_constraints(shared, (), total, params), _nonlinear=frozenset(nonlinear))

    def __repr__(self) -> str:
        shared = len(self.shared) + len(getattr(self.continuous, "shared", ()))
        return (
            f"{type(self).__name__}({self._actions._n_agents} agents, "
            f"{math.prod(self._profile_shape())} continuous variables, {shared} shared constraints)"
        )

    def _profile_shape(self) -> Shape:
        return (0,) if self.continuous is None else self.continuous._profile_shape()

    def _action_set(self) -> Actions:
        return self._actions

    def _expect(self, name: str, function: Function, strategy: Array, *rows: Any) -> Array:
        """Each agent's expectation of ``function(a_i, *rows_i, agent)``."""
        if name not in self._nonlinear:
            return jax.vmap(function)(self._actions._mean(strategy), *rows, self.agents)
        assert isinstance(self._actions, Listed)
        each_action = jax.vmap(function, (0, *[None] * (len(rows) + 1)))
        values = jax.vmap(each_action)(self._actions.values, *rows, self.agents)
        return jnp.einsum("nm,nm...->n...", strategy, values)

    def _expected_local(self, strategy: Array, rows: Array) -> Array:
        local = self.local
        assert local is not None
        return self._expect("local", lambda *own: local(*own, self.params), strategy, rows)

    def _contributions(self, strategy: Array, rows: Array) -> Array:
        return self._expect("contribution", self.contribution, strategy, rows)

    def _action_costs(self, own: Array, others: Array) -> Array:
        """Each agent's expected cost of playing ``own`` while the rest play ``others``."""
        n_agents, cost = len(own), self.action_cost
        costs = jnp.zeros(n_agents, own.dtype)
        if cost is not None:
            costs += self._expect("action_cost", lambda a, agent: cost(a, agent, self.params), own)
        if self.interaction is not None:
            mine, theirs = (self._actions._mean(s).reshape(n_agents, -1) for s in (own, others))
            costs += jnp.sum(mine * jnp.einsum("ijpq,jq->ip", self.interaction, theirs), axis=-1)
        return costs

    def _rows(self, x: Array) -> Array:
        if self.continuous is None:
            return jnp.zeros((self._actions._n_agents, 0), x.dtype)
        return self.continuous._rows(x)

    def _formulate(self, dtype: Any) -> Formulation:
        inner = self.continuous._formulate(dtype) if self.continuous else _no_decisions(dtype)

        def gradient(parts: Parts) -> Parts:
            strategy = parts[0]
            discrete = jax.grad(lambda own: self._action_costs(own, strategy).sum())(strategy)
            return discrete, *inner.gradient(parts[1:])

        def of_parts(function: Function) -> Callable[[Parts], Array]:
            return lambda parts: function(parts[0], self._rows(inner.join(parts[1:])))

        total = of_parts(lambda strategy, rows: self._contributions(strategy, rows).sum(axis=0))
        terms = [term.after(lambda parts: parts[1:]) for term in inner.terms]
        terms += [capacity._term(total, self.params) for capacity in self.shared]
        if self.local is not None:
            terms.append(Term("private", of_parts(self._expected_local), Range(-math.inf, 0.0)))

        def costs_alone(y: Parts, x: Parts) -> Array:
            assert inner.costs_alone is not None
            return self._action_costs(y[0], x[0]) + inner.costs_alone(y[1:], x[1:])

        block = self._actions._block(dtype)
        return dataclasses.replace(
            inner,
            blocks=[block, *inner.blocks],
            gradient=gradient,
            terms=terms,
            owners=(row_numbers(block.shape), *inner.owners),
            n_players=block.shape[0],
            costs_alone=inner.costs_alone and costs_alone,
        )


def _no_decisions(dtype: Any) -> Formulation:
    def nothing(_: Any) -> Parts:
        return ()

    zero = jnp.zeros((), dtype)
    return Formulation(
        [], nothing, [], lambda _: zero[None][:0], nothing, (), 0, lambda *_: zero, 0
    )


def _whole_action(action: Array, own: Array, agent: Any) -> Array:
    return action


def _row_size(continuous: Any, n_agents: int) -> int:
    """Check the continuous part, and return the length of x_i."""
    if continuous is None:
        return 0
    if not isinstance(continuous, Game | AggregativeGame):
        raise TypeError("continuous must be a Game, an AggregativeGame or None.")
    if continuous.weights is not None:
        raise ValueError("continuous cannot have weights: multiply each agent's costs instead.")
    if isinstance(continuous, Game):
        players, size = len(continuous.sizes), max(continuous.sizes)
    else:
        players, size = continuous.shape
    if players != n_agents:
        raise ValueError(f"actions has {n_agents} agents, but continuous has {players}.")
    return size


def _bends(function: Function | None, action: Any, *rest: Any) -> bool:
    """Whether a function may be nonlinear in the action, so that E f(a) is not f(E a)."""
    verdicts = []

    def trace(*rest: Any) -> None:
        if function is not None:
            verdicts.append(not is_affine(Closure(lambda a: function(a, *rest), action)))

    jax.eval_shape(trace, *rest)
    return any(verdicts)


def _as_interaction(interaction: Any, n_agents: int, action: Shape) -> Any:
    if interaction is None:
        return None
    interaction, wanted = (
        as_real("interaction", interaction),
        (n_agents, n_agents, *action, *action),
    )
    if jnp.shape(interaction) != wanted:
        raise ValueError(f"interaction must have shape {wanted}, not {jnp.shape(interaction)}.")
    interaction = interaction.reshape(n_agents, n_agents, math.prod(action), math.prod(action))
    own = jnp.diagonal(interaction)
    require(lambda m: m == 0, "interaction[i, i] must be zero: put it in action_cost", own)
    return interaction
