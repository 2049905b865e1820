"""Each agent's answer within a box, where its costs tie its few decisions together."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..._base.pytree import Pytree
from ..._jax.control import anywhere, stored
from ..._linalg.tiny import invert_stack
from ..._sets.base import clamp

MOST_ROUNDS = 12
UNKNOWN = 2  # the side of every decision before the first guess


class Pivots(NamedTuple):
    """An active set, and its solution. Agents lie along the last axis."""

    ahead: Array  # x less its forces, which lies beyond the bounds that hold
    sides: Array  # −1 and 1 at the bounds, and 0 between them
    inverse: Array  # of each matrix, with the identity's rows for the decisions at a bound


class CoupledBox(Pytree):
    """Solves the variational inequality of Mx − value on the box, by block pivoting.

    M has a unit diagonal, so that this is a projection if M has nothing else.
    """

    lower: Array  # (n, agents)
    upper: Array
    matrices: Array  # (n, n, agents)

    def _first_hint(self, x: Array) -> Pivots:
        blank = jnp.zeros_like(self.lower)
        return Pivots(blank, blank + UNKNOWN, jnp.zeros_like(self.matrices))

    def _resolve_from(self, value: Array, _: Any, hint: Pivots) -> tuple[Array, Pivots]:
        target, unit = stored(value.T), jnp.eye(len(self.lower), dtype=value.dtype)[..., None]

        def side(ahead: Array) -> Array:
            return jnp.where(ahead <= self.lower, -1, ahead >= self.upper).astype(ahead.dtype)

        def pivot(carry: tuple) -> tuple:
            (ahead, sides, inverse), _, count = carry

            def inverted() -> tuple[Array, Array]:
                matrices = jnp.where(side(ahead)[:, None] == 0, self.matrices, unit)
                return side(ahead), invert_stack(stored(matrices))

            sides, inverse = lax.cond(count > 0, inverted, lambda: (sides, inverse))
            free, held = sides == 0, jnp.where(sides < 0, self.lower, self.upper)
            right_side = stored(jnp.where(free, target, held))
            x = stored(jnp.where(free, _times(inverse, right_side), held))
            new = jnp.where(free, x, x + target - _times(self.matrices, x))
            new = jnp.where(sides == UNKNOWN, target, new)
            return Pivots(new, sides, inverse), anywhere(jnp.any(side(new) != sides)), count + 1

        end = lax.while_loop(lambda c: c[1] & (c[2] < MOST_ROUNDS), pivot, (hint, True, 0))[0]
        return clamp(end.ahead, self.lower, self.upper).T, end


def _times(matrices: Array, vectors: Array) -> Array:
    return sum(matrices[:, k] * vectors[k] for k in range(len(vectors)))  # type: ignore[return-value]
