"""All players' best responses to a profile, as one game in which no player affects another."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._game.constraints import Capacity, Constraint, ConvexInequality
from .._game.formulation import BaseGame, Formulation, Parts, Term
from .._game.mixed import MixedGame
from .._sets.base import Shape
from .._sets.duals import Range


class BestResponses(BaseGame):
    """Each player minimises its cost within what the others, fixed at ``profile``, leave to it."""

    game: Any
    profile: Parts

    def _profile_shape(self) -> Shape:
        return self.game._profile_shape()

    def _action_set(self) -> Any:
        return self.game._action_set()

    def _formulate(self, dtype: Any) -> Formulation:
        whole = self.game._formulate(dtype)
        shared = [term for term in whole.terms if term.kind == "multipliers"]
        alone = map(functools.partial(self._alone, whole), shared, self._constraints(whole))
        terms = [*alone, *(term for term in whole.terms if term.kind == "private")]
        gradient = functools.partial(self.gradient, whole)
        return dataclasses.replace(whole, gradient=gradient, terms=terms, costs_alone=None)

    def gradient(self, whole: Formulation, y: Parts) -> Parts:
        if (costs := whole.costs_alone) is not None:
            return jax.grad(lambda y: costs(y, self.profile).sum())(y)
        each = self._each_alone(whole, whole.gradient, y)
        pairs = zip(each, whole.owners, strict=True)
        return tuple(jnp.take_along_axis(rows, owner[None], axis=0)[0] for rows, owner in pairs)

    def gains(self, whole: Formulation, y: Parts) -> Array:
        """How much each player's cost falls if it alone moves to y."""
        x = self.profile
        kinked = self._nonsmooth_costs(whole, x) - self._nonsmooth_costs(whole, y)
        if whole.costs_alone is not None:
            return whole.costs_alone(x, x) - whole.costs_alone(y, x) + kinked
        # With no costs at hand, integrate the pseudogradient along the way.
        move = jax.tree.map(jnp.subtract, y, x)

        def slope(share: Array) -> Array:
            between = jax.tree.map(lambda x, move: x + share * move, x, move)
            return whole.by_player(jax.tree.map(jnp.multiply, self.gradient(whole, between), move))

        nodes, weights = (v.astype(x[0].dtype) for v in np.polynomial.legendre.leggauss(24))
        return kinked - weights / 2 @ jax.lax.map(slope, (nodes + 1) / 2)

    def _continuous(self) -> tuple[Any, slice]:
        """The game of the continuous decisions, and their place among the blocks."""
        if isinstance(self.game, MixedGame):
            return self.game.continuous, slice(1, None)
        return self.game, slice(None)

    def _nonsmooth_costs(self, whole: Formulation, parts: Parts) -> Any:
        game, place = self._continuous()
        return 0 if game is None else game._nonsmooth_costs(whole.join(parts[place]))

    def _constraints(self, whole: Formulation) -> list[tuple[Constraint, Callable[[Parts], Array]]]:
        """Each shared constraint, with the players' contributions that a ``Capacity`` adds up."""
        game, place = self._continuous()

        def continuous(parts: Parts) -> Array:
            return game._contributions(whole.join(parts[place]))

        def mixed(parts: Parts) -> Array:
            return self.game._contributions(parts[0], self.game._rows(whole.join(parts[place])))

        found: list[Any] = [(constraint, continuous) for constraint in getattr(game, "shared", ())]
        return found if game is self.game else found + [(c, mixed) for c in self.game.shared]

    def _alone(self, whole: Formulation, term: Term, source: tuple[Constraint, Callable]) -> Term:
        """A shared constraint with a copy for each player, widened so that the profile meets it."""
        (constraint, contributions), x = source, self.profile
        now = term.function(x)

        def change(y: Parts) -> Array:
            if isinstance(constraint, Capacity):
                return (contributions(y) - contributions(x)).reshape(-1, *now.shape)
            if isinstance(constraint, ConvexInequality):
                return self._each_alone(whole, term.function, y) - now
            rows = jax.jacrev(term.function)(x)
            moves = tuple(row * (new - old) for row, new, old in zip(rows, y, x, strict=True))
            return jax.vmap(whole.by_player, out_axes=1)(moves)

        assert isinstance(term.dual, Range)
        down, up = term.dual.lower - now, term.dual.upper - now
        return Term("private", change, Range(jnp.minimum(down, 0), jnp.maximum(up, 0)))

    def _each_alone(self, whole: Formulation, function: Callable[[Parts], Any], y: Parts) -> Any:
        """The function at each player's own deviation. This takes time quadratic in the players."""

        def deviate(player: Array) -> Any:
            triples = zip(whole.owners, y, self.profile, strict=True)
            return function(
                tuple(jnp.where(owner == player, new, old) for owner, new, old in triples)
            )

        return jax.vmap(deviate)(jnp.arange(whole.n_players))
