"""The expected values of on/off switches, of which at most k are on."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import anywhere
from .base import Shape, clamp, tie_rows
from .sums import BoundedSum


class SwitchHull(BoundedSum):
    """The hull {0 ≤ z ≤ 1, Σz ≤ k} of the actions {a ∈ {0, 1}^M, Σa ≤ k}; no k means no limit.

    Its mirror map is the mean action under the distribution ∝ exp(θ·a). A multiplicative step
    with costs linear in a keeps that form, so M logits θ stand for up to 2^M probabilities.
    """

    at_most: Array | None

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {} if self.at_most is None else {"at_most": shape[:-1]}

    def _bounds(self) -> tuple[Any, Any]:
        return 0.0, 1.0

    def _is_empty(self) -> Array:
        return jnp.asarray(False) if self.at_most is None else jnp.any(self.at_most < 0)

    def _limits(self, dtype: Any) -> tuple[Any, Any, Any, Any]:
        return 0.0, 1.0, -jnp.inf, jnp.inf if self.at_most is None else self.at_most.astype(dtype)

    def _resolve_from(self, value: Array, steps: Array, hint: Any) -> tuple[Array, Any]:
        if self.at_most is None:
            return clamp(value, 0, 1), hint
        return super()._resolve_from(value, steps, hint)

    def _start(self, zero: Array) -> Array:
        """The mean of the uniform distribution over the actions."""
        if self.at_most is None:
            return zero + 0.5
        size = zero.shape[-1]
        counts = jnp.arange(size + 1, dtype=zero.dtype)
        ways = -lax.lgamma(counts + 1) - lax.lgamma(size - counts + 1)
        shares = jax.nn.softmax(jnp.where(counts <= self.at_most[..., None], ways, -jnp.inf))
        return zero + jnp.sum(shares * counts, axis=-1, keepdims=True) / size

    def _to_mirror(self, x: Array) -> Array:
        """Exact at the start and for independent switches, and a near inverse elsewhere."""
        margin = jnp.finfo(x.dtype).eps ** 0.5
        both = jnp.clip(jnp.stack([x, self._start(jnp.zeros_like(x))]), margin, 1 - margin)
        logits = jax.scipy.special.logit(both)
        return logits[0] - logits[1]

    def _mirror_resolve(self, image: Array, steps: Array) -> tuple[Array, Array]:
        if self.at_most is None:
            return image, jax.nn.sigmoid(image)
        # A batch has one shape, so the recursion's width follows the largest limit at run time.
        size = image.shape[-1]
        widths = [*(8 * 4**k for k in range(10) if 16 * 4**k <= size), size]
        level = sum(anywhere(jnp.any(self.at_most > w)).astype(int) for w in widths[:-1])
        branches = [functools.partial(_mean_action, width) for width in widths]
        return image, lax.switch(level, branches, image, self.at_most)

    def _mirror_limit(self, image: Array) -> Array:
        deepest = jnp.log(jnp.finfo(image.dtype).eps)
        return jnp.clip(image, deepest, -deepest if self.at_most is None else None)

    def _mirror_tie(self, steps: Array, gain: Any = None) -> Array:
        steps = steps if self.at_most is None else tie_rows(steps)
        return steps if gain is None else steps * gain


def _mean_action(width: int, logits: Array, at_most: Array) -> Array:
    """E[a] for P(a) ∝ exp(logits·a) on Σa ≤ at_most ≤ width, in O(switches · width).

    ``weights[c]`` is the log of the total weight of the settings of the switches so far that
    turn at most c on. Going back, each switch is on with a known chance given the count left.
    """
    counts = jnp.arange(width + 1).reshape(-1, *[1] * (logits.ndim - 1))
    pad = [(0, 0)] * (logits.ndim - 1)

    def add_switch(weights: Array, logit: Array) -> tuple[Array, Array]:
        on = jnp.pad(weights[:-1], [(1, 0), *pad], constant_values=-jnp.inf) + logit
        odds = jnp.exp(-jnp.abs(on - weights))
        chance = jnp.where(on > weights, 1, odds) / (1 + odds)
        return jnp.maximum(on, weights) + jnp.log(1 + odds), chance

    def draw_switch(left: Array, chance: Array) -> tuple[Array, Array]:
        on = left * chance
        return left - on + jnp.pad(on[1:], [(0, 1), *pad]), on.sum(axis=0)

    empty = jnp.zeros((width + 1, *logits.shape[:-1]), logits.dtype)
    _, chances = lax.scan(add_switch, empty, jnp.moveaxis(logits, -1, 0))
    left = empty + (counts == jnp.minimum(at_most, width))
    return jnp.moveaxis(lax.scan(draw_switch, left, chances, reverse=True)[1], 0, -1)
