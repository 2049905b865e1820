"""Shares of a fixed total, with the entropy as their mirror map."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import as_real, require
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

    def _to_mirror(self, x: Array) -> Array:
        # No multiplicative step leaves an exact zero, so start just above it.
        shares = x / jnp.maximum(jnp.expand_dims(self.total, -1), jnp.finfo(x.dtype).tiny)
        return jnp.log(jnp.maximum(shares, jnp.finfo(x.dtype).eps ** 0.5))

    def _mirror_resolve(self, image: Array, steps: Array) -> tuple[Array, Array]:
        logits = jax.nn.log_softmax(self._only_allowed(image, -jnp.inf))
        return self._only_allowed(logits, 0.0), jnp.expand_dims(self.total, -1) * jnp.exp(logits)

    def _mirror_limit(self, image: Array) -> Array:
        return jnp.maximum(image, jnp.log(jnp.finfo(image.dtype).eps / image.shape[-1]))

    def _mirror_tie(self, steps: Array, gain: Any = None) -> Array:
        steps = tie_rows(self._only_allowed(steps, jnp.inf))
        if gain is None:
            return steps
        return steps * gain / jnp.where(self.total > 0, self.total, 1)[..., None]
