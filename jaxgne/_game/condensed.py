"""A dynamic game as an ordinary one, in the inputs alone.

The states are rolled out from the inputs, so each player's gradient passes back through the
dynamics with a costate of its own. Dynamics stated as a shared constraint would give all players
one costate, which is another game.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._jax.closure import Closure
from .._jax.rewriting import see_through
from .._jax.structure import is_affine
from .formulation import Block, Formulation, Parts, Term
from .path import step_term
from .players import full_weights
from .stages import Stages

if TYPE_CHECKING:
    from .dynamic import DynamicGame


class Condensed:
    def __init__(self, game: "DynamicGame", dtype: Any) -> None:
        self.game, self.dtype, self.players = game, dtype, range(len(game.sizes))
        self.first = jnp.asarray(game.initial_state, dtype)
        self.times = game.time + jnp.arange(game.horizon + 1)
        self.inputs = jnp.zeros(game._profile_shape(), dtype)
        self.owners = np.repeat(np.array(self.players, np.int32), game.sizes)
        self.is_own = self.owners == np.array(self.players)[:, None, None]
        self.weights = full_weights(game.weights, len(game.sizes), dtype)

        def dynamics(x: Array, u: Array, t: Array) -> Array:
            return jnp.asarray(game.dynamics(x, u, t, game.params), dtype)

        self.dynamics = see_through(Closure(dynamics, self.first, self.inputs[0], self.times[0]))
        linear = is_affine(
            Closure(lambda x, u: self.dynamics(x, u, self.times[0]), self.first, self.inputs[0])
        )
        self.on_states, self.on_stages, self.at_end = (
            [step_term(constraint, game.params, linear) for constraint in group]
            for group in (game.state_constraints, game.stage_constraints, game.final_constraints)
        )

    def states(self, inputs: Array) -> Array:
        def step(x: Array, stage: tuple[Array, Array]) -> tuple[Array, Array]:
            return (self.dynamics(x, *stage),) * 2

        later = lax.scan(step, self.first, (inputs, self.times[:-1]))[1]
        return jnp.concatenate([self.first[None], later])

    def stage_cost(self, player: int, x: Array, u: Array, t: Array) -> Array:
        return jnp.asarray(self.game.stage_costs[player](x, u, t, self.game.params), self.dtype)

    def final_cost(self, player: int, x: Array) -> Array:
        cost = self.game.final_costs[player]
        return jnp.asarray(
            0 if cost is None else cost(x, self.times[-1], self.game.params), self.dtype
        )

    def cost(self, player: int, states: Array, inputs: Array) -> Array:
        each = jax.vmap(lambda *at: self.stage_cost(player, *at))
        return each(states[:-1], inputs, self.times[:-1]).sum() + self.final_cost(
            player, states[-1]
        )

    def gradient(self, parts: Parts) -> Parts:
        """One pass forwards, and one backwards that carries every player's costate."""
        states, pull_back = jax.vjp(self.states, *parts)
        slopes = [jax.grad(self.cost, (1, 2))(i, states, *parts) for i in self.players]
        by_state, by_input = map(jnp.stack, zip(*slopes, strict=True))
        own = jnp.where(self.is_own, by_input + jax.vmap(pull_back)(by_state)[0], 0).sum(axis=0)
        return (own * self.weights[self.owners],)

    def costs_alone(self, moved: Parts, parts: Parts) -> Array:
        inputs = jnp.where(self.is_own, moved[0], parts[0])
        states = jax.vmap(self.states)(inputs)
        return jnp.stack([self.cost(i, states[i], inputs[i]) for i in self.players])

    def terms(self) -> list[Term]:
        def at_each_step(term: Term) -> Term:
            return dataclasses.replace(term, function=jax.vmap(term.function))

        def later(parts: Parts) -> Parts:
            return self.states(*parts)[1:], self.times[1:]

        def stages(parts: Parts) -> Parts:
            return self.states(*parts)[:-1], *parts, self.times[:-1]

        def end(parts: Parts) -> Parts:
            return self.states(*parts)[-1], self.times[-1]

        return [
            *(at_each_step(term).after(later) for term in self.on_states),
            *(at_each_step(term).after(stages) for term in self.on_stages),
            *(term.after(end) for term in self.at_end),
        ]

    def formulation(self) -> Formulation:
        gradient, terms, shape = self.gradient, self.terms(), self.inputs.shape

        def stages(final: Formulation) -> Stages | None:
            """They do not describe a game that is derived from this one, such as best responses."""
            return self.stages() if final.gradient is gradient and final.terms is terms else None

        return Formulation(
            [Block("x", self.game.input_bounds, shape)],
            gradient,
            terms,
            join=lambda parts: parts[0],
            split=lambda inputs: (inputs,),
            owners=(jnp.broadcast_to(self.owners, shape),),
            n_players=len(self.players),
            costs_alone=self.costs_alone,
            largest=self.game.horizon * max(self.game.sizes),
            weights=self.weights,
            stages=stages,
        )

    def stages(self) -> Stages:
        def rows(x: Array, u: Array, t: Array, after: Array, end: Array) -> list[Array]:
            values = [term.function((after, t + 1)) for term in self.on_states]
            values += [term.function((x, u, t)) for term in self.on_stages]
            values += [term.function((end, self.times[-1])) for term in self.at_end]
            return [value.ravel().astype(self.dtype) for value in values]

        def step(x: Array, u: Array, k: Array, end: Array) -> tuple[Array, Array, list[Array]]:
            x, t = x.reshape(self.first.shape), self.game.time + k
            after = self.dynamics(x, u, t)
            end = jnp.where(k == self.game.horizon - 1, after, end.reshape(x.shape))
            costs = [self.stage_cost(i, x, u, t) + self.final_cost(i, end) for i in self.players]
            at = x, u, t, after, end
            values = see_through(Closure(rows, *at))(*at)
            return after.ravel(), self.weights * jnp.stack(costs), values

        x = self.first.ravel()
        return Stages(
            Closure(lambda inputs: self.states(inputs).reshape(-1, x.size), self.inputs),
            Closure(step, x, self.inputs[0], self.times[0], x),
            tuple(self.owners.tolist()),
            tuple(term.players for term in self.on_states + self.on_stages + self.at_end),
            len(self.on_states + self.on_stages),
        )
