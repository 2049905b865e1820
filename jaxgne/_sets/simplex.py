"""Shares of a fixed total, with the entropy as their mirror map."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.checks import as_real, require
from .._jax.control import anywhere, frozen
from .base import Shape, tie_rows
from .sums import BoundedSum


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

    def _only_allowed(self, value: Any, otherwise: float) -> Any:
        return value if self._allowed is None else jnp.where(self._allowed, value, otherwise)

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, self._only_allowed(jnp.expand_dims(self.total, -1), 0.0)

    def _is_empty(self) -> Array:
        return jnp.any(self.total < 0)

    def _limits(self, dtype: Any) -> tuple[Any, Any, Any, Any]:
        return 0.0, self._only_allowed(jnp.inf, 0.0), self.total, self.total

    def _to_mirror(self, x: Array, shift: float = 0) -> Array:
        # No multiplicative step leaves an exact zero, so start just above it.
        shares = x / jnp.maximum(jnp.expand_dims(self.total, -1), jnp.finfo(x.dtype).tiny)
        return jnp.log(jnp.maximum(shares + shift / x.shape[-1], jnp.finfo(x.dtype).eps ** 0.5))

    def _mirror_resolve(self, image: Array, steps: Array, shift: float = 0) -> tuple[Array, Array]:
        """The entries share a ``shift`` equally."""
        logits = jax.nn.log_softmax(self._only_allowed(image, -jnp.inf))
        shares = jnp.exp(logits)
        if least := shift / image.shape[-1]:
            factor = _bregman_factor(shares, least)
            logits = jnp.maximum(logits + jnp.log(factor), math.log(least))
            shares = jnp.maximum(factor * shares - least, 0)
        return self._only_allowed(logits, 0.0), jnp.expand_dims(self.total, -1) * shares

    def _mirror_tie(self, steps: Array, gain: Any = None) -> Array:
        steps = tie_rows(self._only_allowed(steps, jnp.inf))
        if gain is None:
            return steps
        return steps * gain / jnp.where(self.total > 0, self.total, 1)[..., None]


def _bregman_factor(shares: Array, least: float) -> Array:
    """The c with Σ max(c·shares − least, 0) = 1, by Newton's method, which falls to it exactly."""

    def improve(shares: Array, factor: Array) -> Array:
        support = factor * shares > least
        total = jnp.sum(jnp.where(support, shares, 0), axis=-1, keepdims=True)
        return (1 + least * jnp.sum(support, axis=-1, keepdims=True, dtype=shares.dtype)) / total

    fixed = frozen(shares)
    first = jnp.full_like(fixed[..., :1], 1 + least * shares.shape[-1])
    _, factor = lax.while_loop(
        lambda pair: anywhere(jnp.any(pair[1] < pair[0])),
        lambda pair: (pair[1], jnp.minimum(pair[1], improve(fixed, pair[1]))),
        (jnp.full_like(first, jnp.inf), first),
    )
    return improve(shares, factor)  # this last step carries the derivatives
