"""The expected values of on/off switches, of which at most k are on."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._jax.control import anywhere, frozen, stored
from .base import Shape, clamp, tie_rows
from .simplex import MOST_SHIFT
from .sums import BoundedSum

FEW_SWITCHES = 32  # up to which comparing all pairs is faster than sorting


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
        logits = _within_rounding(image, self.at_most)
        return image, lax.switch(level, branches, logits, self.at_most)

    def _shifted_step(self, x: Array, move: Array, steps: Array) -> Array:
        """x⁺ + s = clip(c·(x + s)·exp(−γ·move / steps), s, 1 + s), with the largest feasible c ≤ 1.

        As on a simplex, γ and the shifts s ≥ 1 make a short step the Euclidean one for a switch
        that is on, and at least half of that for one that is off.
        """
        if self.at_most is None:  # each switch has its own γ, and s = 1
            return clamp((x + 1) * jnp.exp(jnp.minimum(-move / 2, 1)) - 1, 0, 1)
        gamma = tie_rows(steps) / 2
        shifts = jnp.minimum(steps / gamma - 1, MOST_SHIFT)
        # A limit that binds has a large multiplier, which makes all rises of log(x + s) large.
        # If the best switch that it leaves out still rises by log 2, too many are on. So c is
        # small enough to bring it there, and that part of c is applied first.
        rises = stored(-gamma * move / steps)
        rises -= jnp.maximum(frozen(_rival(rises, self.at_most)) - math.log(2), 0)
        # What is left of c is at least 1/4, so a switch is off below −1 and on above 3.
        weights = stored((x + shifts) * jnp.exp(clamp(rises, -1, 3)))
        return self._resolve(weights - shifts, weights)  # which takes a share 1 − c off each weight

    def _mirror_tie(self, steps: Array) -> Array:
        return steps if self.at_most is None else tie_rows(steps)


def _rival(logits: Array, at_most: Array) -> Array:
    """The largest logit that the limit leaves out, or 0 if that is larger."""
    if (size := logits.shape[-1]) <= FEW_SWITCHES:
        reached = (logits[..., j, None] >= logits for j in range(size))
        ordered, rank = logits, sum(flag.astype(logits.dtype) for flag in reached)
    else:
        ordered, rank = jnp.sort(logits), jnp.arange(size, 0, -1)
    is_left_out = rank > at_most[..., None]
    return jnp.max(jnp.where(is_left_out, ordered, 0), axis=-1, keepdims=True, initial=0)


def _within_rounding(logits: Array, at_most: Array) -> Array:
    """Logits below 2·log(1/eps) with the same mean action, up to rounding.

    A switch competes with staying off, and with the best one that the limit leaves out. Far above
    that rival it is on, and far below it is off. If the rival is far above 0 the limit is met, and
    only differences count.
    """
    depth, rival = -math.log(jnp.finfo(logits.dtype).eps), _rival(logits, at_most)
    return clamp(logits - rival, -depth, depth) + jnp.minimum(rival, depth)


def _mean_action(width: int, logits: Array, at_most: Array) -> Array:
    """E[a] for P(a) ∝ exp(logits·a) on Σa ≤ at_most ≤ width, in O(switches · width).

    Let W[c] be the total weight of the settings of the switches so far that turn at most c on.
    The ratios W[c − 1] / W[c] lie in [0, 1], so the recursion needs no logarithms. Going back, each
    switch is on with a known chance given the count left.
    """
    counts = jnp.arange(1, width + 1).reshape(-1, *[1] * (logits.ndim - 1))
    pad = [(0, 0)] * (logits.ndim - 1)

    def add_switch(ratios: Array, weight: Array) -> tuple[Array, Array]:
        odds, fewer = weight * ratios, weight * jnp.pad(ratios[:-1], [(1, 0), *pad])
        return ratios * (1 + fewer) / (1 + odds), odds / (1 + odds)

    def draw_switch(left: Array, chance: Array) -> tuple[Array, Array]:
        on = left * chance
        return left - on + jnp.pad(on[1:], [(0, 1), *pad]), on.sum(axis=0)

    ones = jnp.ones((width, *logits.shape[:-1]), logits.dtype)
    _, chances = lax.scan(add_switch, ones, jnp.moveaxis(jnp.exp(logits), -1, 0))
    left = ones * (counts == jnp.minimum(at_most, width))
    return jnp.moveaxis(lax.scan(draw_switch, left, chances, reverse=True)[1], 0, -1)
