"""Shares of a fixed total, with the entropy as their mirror map."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import positive_or
from .._base.checks import as_real, require
from .._jax.control import anywhere, frozen, stored, with_derivative_of
from .base import Shape, tie_rows
from .sums import BoundedSum

# Of the shifted entropy, in units of a player's largest entry. A larger shift would round x away.
LEAST_SHIFT, MOST_SHIFT = 1.0, 100.0


class Simplex(BoundedSum):
    """The set ``x_i >= 0`` with ``sum(x_i) == total``, with a total per player.

    >>> gne.Simplex().project([1.0, 0.5, -1.0]).tolist()
    [0.75, 0.25, 0.0]
    """

    total: Any
    _allowed: Any  # entries outside it stay 0, which lets simplices of several sizes share an array

    def __init__(self, total: Any = 1.0) -> None:
        total = as_real("Simplex's total", total)
        require(lambda t: t >= 0, "Simplex's total is negative", total)
        self._set(total=total, _allowed=None)

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {"total": shape[:-1]}

    def _only_allowed(self, value: Any, otherwise: float | bool) -> Any:
        return value if self._allowed is None else jnp.where(self._allowed, value, otherwise)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, self._only_allowed(jnp.expand_dims(self.total, -1), 0.0)

    def _is_empty(self) -> Array:
        return jnp.any(self.total < 0)

    def _limits(self, dtype: Any) -> tuple[Any, Any, Any, Any]:
        return 0.0, self._only_allowed(jnp.inf, 0.0), self.total, self.total

    def _to_mirror(self, x: Array) -> Array:
        # No multiplicative step leaves an exact zero, so start just above it.
        shares = x / jnp.maximum(jnp.expand_dims(self.total, -1), jnp.finfo(x.dtype).tiny)
        return jnp.log(jnp.maximum(shares, jnp.finfo(x.dtype).eps ** 0.5))

    def _mirror_resolve(self, image: Array, steps: Array) -> tuple[Array, Array]:
        """The softmax. Logits may differ by a constant, so the largest is kept at 0."""
        logits = stored(self._only_allowed(image, -jnp.inf))
        logits -= frozen(logits.max(axis=-1, keepdims=True))
        weights = stored(jnp.exp(logits))
        x = weights * (jnp.expand_dims(self.total, -1) / weights.sum(axis=-1, keepdims=True))
        return self._only_allowed(logits, 0.0), x

    def _shifted_step(self, x: Array, move: Array, steps: Array) -> Array:
        """x⁺ + s = max(c·(x + s)·exp(−γ·move / steps), s), with the c that keeps the sum.

        A short step then moves an entry by γ·(x + s) times its force. γ and the shifts s make that
        the entry's Euclidean step if it is the largest, and at least half of that if it is 0. An
        entry's step counts for no more than about 50 times the player's shortest.
        """
        largest = positive_or(frozen(x.max(axis=-1, keepdims=True)), 1)
        shortest = self._only_allowed(steps, jnp.inf).min(axis=-1, keepdims=True)
        gamma = shortest / ((1 + LEAST_SHIFT) * largest)
        shifts = self._only_allowed(jnp.minimum(steps / gamma - largest, MOST_SHIFT * largest), 1)
        force = stored(self._only_allowed(move / steps, jnp.inf))
        excess = self._only_allowed(force - frozen(force.min(axis=-1, keepdims=True)), 0)
        weights, shifts = stored(
            (self._only_allowed((x + shifts) * jnp.exp(-gamma * excess), 0), shifts)
        )
        total, is_guessed = jnp.expand_dims(self.total, -1), (x > 0) | (excess == 0)
        factor = _normaliser(weights, shifts, total, self._only_allowed(is_guessed, False))
        return jnp.where(total > 0, jnp.maximum(factor * weights - shifts, 0), 0)

    def _mirror_tie(self, steps: Array) -> Array:
        return tie_rows(self._only_allowed(steps, jnp.inf))


def _normaliser(weights: Array, shifts: Array, total: Array, support: Array) -> Array:
    """The c with Σ max(c·weights − shifts, 0) = total.

    Any guess of the support gives a c that is too large, and Newton's method falls from there to
    the exact one (Michelot, 1986). Mostly the support has not changed, and one pass shows that.
    """

    held_weights, held_shifts, held_total = frozen((weights, shifts, total))

    def factor_on(support: Array) -> Array:
        terms = jnp.where(support, held_weights, 0), jnp.where(support, held_shifts, 0)
        zeros = (np.zeros((), weights.dtype),) * 2
        mass, shift = lax.reduce(terms, zeros, _add_pairs, [weights.ndim - 1])  # in one pass
        return (held_total + shift[..., None]) / mass[..., None]

    def support_at(factor: Array) -> Array:
        return factor * held_weights > held_shifts

    first = factor_on(support)
    _, factor = lax.while_loop(
        lambda pair: anywhere(jnp.any(pair[1] < pair[0])),
        lambda pair: (pair[1], jnp.minimum(pair[1], factor_on(support_at(pair[1])))),
        (jnp.full_like(first, jnp.inf), first),
    )
    mass, shift = (
        jnp.where(support_at(factor), terms, 0).sum(axis=-1, keepdims=True)
        for terms in (weights, shifts)
    )
    return with_derivative_of(factor, (total + shift) / mass)


def _add_pairs(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
    return a[0] + b[0], a[1] + b[1]
