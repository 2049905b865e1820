"""The one form to which every kind of game reduces."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array

from .._base.pytree import Pytree
from .._sets.base import LocalSet, Shape
from .._sets.duals import Dual

Parts = tuple[Array, ...]


@dataclass(frozen=True)
class Block:
    """An array of decisions that lies in a set."""

    kind: Literal["x", "strategies"]
    set: LocalSet
    shape: Shape


@dataclass(frozen=True)
class Term:
    """A constraint or nonsmooth cost h(c(x)) that is handled through multipliers."""

    kind: Literal["multipliers", "private"]
    function: Callable[[Any], Array]
    dual: Dual

    def after(self, inner: Callable[[Any], Any]) -> "Term":
        """The same term, as a function of whatever ``inner`` takes."""
        return Term(self.kind, lambda argument: self.function(inner(argument)), self.dual)


@dataclass(frozen=True)
class Formulation:
    """A game as blocks of decisions, their pseudogradient, and terms with multipliers."""

    blocks: Sequence[Block]
    gradient: Callable[[Parts], Parts]
    terms: Sequence[Term]
    join: Callable[[Parts], Array]  # the blocks of kind "x" as the user's profile
    split: Callable[[Array], Parts]  # its inverse
    owners: Parts  # the player of each decision
    n_players: int
    # Each player's smooth cost if it alone moves from the second profile to the first.
    costs_alone: Callable[[Parts, Parts], Array] | None
    largest: int  # the most continuous variables of any player

    def by_player(self, parts: Parts) -> Array:
        """Add up each player's entries."""
        pairs = zip(parts, self.owners, strict=True)
        return sum(jnp.zeros(self.n_players, p.dtype).at[owner].add(p) for p, owner in pairs)  # type: ignore[return-value]


class BaseGame(Pytree):
    """What ``solve`` needs of a game."""

    _batch_marker: Any  # a scalar, which gains whatever leading axes the game does

    def _set(self, **values: Any) -> None:
        super()._set(_batch_marker=0.0, **values)

    def _formulate(self, dtype: Any) -> Formulation:
        raise NotImplementedError

    def _profile_shape(self) -> Shape:
        """The shape of ``sol.x``."""
        raise NotImplementedError

    def _action_set(self) -> Any:
        """The finite actions over which the players mix, if there are any."""
        return None
