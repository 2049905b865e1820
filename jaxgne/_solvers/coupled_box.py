"""Each agent's answer within a box, where its costs tie its few decisions together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import anywhere
from .._base.pytree import Pytree
from .._base.tiny import invert_stack
from .._sets.base import clamp

MOST_ROUNDS = 12


class Pivots(NamedTuple):
    """An active set, and its solution. Agents lie along the last axis."""

    ahead: Array  # x less its forces, which lies beyond the bounds that hold
    inverse: Array  # of each matrix, on the free decisions


class CoupledBox(Pytree):
    """Solves the variational inequality of Mx − value on the box, by block pivoting.

    M has a unit diagonal, so that this is a projection if M has nothing else.
    """

    lower: Array  # (n, agents)
    upper: Array
    matrices: Array  # (n, n, agents)

    def _first_hint(self, x: Array) -> Pivots:
        return Pivots(self.lower + jnp.nan, jnp.zeros_like(self.matrices))

    def _resolve_from(self, value: Array, _: Any, hint: Pivots) -> tuple[Array, Pivots]:
        target, unit = value.T, jnp.eye(len(self.lower), dtype=value.dtype)[..., None]

        def side(ahead: Array) -> Array:
            return jnp.where(ahead <= self.lower, -1, ahead >= self.upper)

        def pivot(carry: tuple) -> tuple:
            ahead, free = carry[0].ahead, side(carry[0].ahead) == 0
            inverse = invert_stack(jnp.where(free[:, None], self.matrices, unit))
            held = clamp(ahead, self.lower, self.upper)
            x = jnp.where(free, _times(inverse, jnp.where(free, target, held)), held)
            new = jnp.where(free, x, x + target - _times(self.matrices, x))
            moves = anywhere(jnp.any(side(new) != side(ahead)))
            return Pivots(new, inverse * (free[:, None] & free)), moves, carry[2] + 1

        hint = hint._replace(ahead=jnp.where(jnp.isnan(hint.ahead), target, hint.ahead))
        end = lax.while_loop(lambda c: c[1] & (c[2] < MOST_ROUNDS), pivot, (hint, True, 0))[0]
        return clamp(end.ahead, self.lower, self.upper).T, end


def _times(matrices: Array, vectors: Array) -> Array:
    return sum(matrices[:, k] * vectors[k] for k in range(len(vectors)))  # type: ignore[return-value]
