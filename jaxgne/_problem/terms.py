"""A game's terms, evaluated together. Players' own constraints that trace alike run as one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._game.formulation import Formulation, Parts, Term
from .._jax.families import families


class Terms:
    def __init__(self, formulation: Formulation, like: Parts) -> None:
        self.formulation, self.terms = formulation, formulation.terms
        own = [k for k, term in enumerate(self.terms) if term.players and term.split is None]
        found = families([self.terms[k].function for k in own], [None] * len(own), like)
        self.merged = [
            ([own[k] for k in members], numbers, function)
            for members, numbers, function in found
            if numbers is not None
        ]
        taken = {k for members, *_ in self.merged for k in members}
        self.single = [k for k in range(len(self.terms)) if k not in taken]

    def values(self, x: Parts) -> list[Array]:
        """c(x), term by term."""
        found = {k: self.terms[k].function(x) for k in self.single}
        for members, numbers, function in self.merged:
            rows = jax.vmap(function, (0, None), axis_size=len(members))(numbers, x)
            found.update(zip(members, jnp.unstack(rows), strict=True))
        return [found[k] for k in range(len(self.terms))]

    def prices(self, x: Parts, multipliers: Parts, joint: Array) -> Parts:
        """∇c(x)ᵀλ as each player faces it, or if ``joint`` as though every term were common."""
        each = [self._of_term(self.terms[k], x, multipliers[k], joint) for k in self.single]
        for members, numbers, function in self.merged:

            def one(own: Any, y: Array, binds: Any, function: Any = function) -> Parts:
                return self._within(binds | joint, _pull_back(lambda x: function(own, x), x)(y))

            stacked = jnp.stack([multipliers[k] for k in members])
            binds = np.stack([self._binds(self.terms[k]) for k in members])
            each.append(tuple(part.sum(axis=0) for part in jax.vmap(one)(numbers, stacked, binds)))
        return tuple(map(sum, zip(*each, strict=True)))  # type: ignore[arg-type]

    def _of_term(self, term: Term, x: Parts, multipliers: Array, joint: Array) -> Parts:
        pull_back = _pull_back(term.function, x)
        if term.split is None:
            slopes = pull_back(multipliers)
        else:
            each = jax.vmap(pull_back)(jnp.where(joint, 1, term.split) * multipliers)
            slopes = self.formulation.own_entries(each)
        return self._within(self._binds(term) | joint, slopes) if term.players else slopes

    def _binds(self, term: Term) -> Any:
        return np.isin(np.arange(self.formulation.n_players), term.players or ())

    def _within(self, players: Array, slopes: Parts) -> Parts:
        pairs = zip(self.formulation.owners, slopes, strict=True)
        return tuple(jnp.where(players[owner], part, 0) for owner, part in pairs)


def _pull_back(function: Callable[[Parts], Array], x: Parts) -> Callable[[Array], Parts]:
    transpose = jax.vjp(function, x)[1]
    return lambda multipliers: transpose(multipliers)[0]
