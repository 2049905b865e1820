"""A box with bounds on the sum."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import require
from .._base.control import anywhere
from .._base.vectors import finite_or
from .base import LocalSet, Shape, clamp
from .box import as_bounds


class Budget(LocalSet):
    """The set ``lower <= x_i <= upper`` with ``min_total <= sum(x_i) <= max_total``.

    The totals are per player. ``total`` fixes the sum, and ``None`` is no bound.

    >>> gne.Budget(0.0, 1.0, max_total=1.5).project([2.0, 1.0, -1.0]).tolist()
    [1.0, 0.5, 0.0]
    """

    lower: Any
    upper: Any
    min_total: Any
    max_total: Any

    def __init__(
        self,
        lower: Any = 0.0,
        upper: Any = None,
        min_total: Any = None,
        max_total: Any = None,
        *,
        total: Any = None,
    ) -> None:
        if total is not None:
            if min_total is not None or max_total is not None:
                raise ValueError("Give Budget either total, or min_total and max_total.")
            min_total = max_total = total
        lower, upper = as_bounds("Budget", "lower", lower, "upper", upper)
        least, most = as_bounds("Budget", "min_total", min_total, "max_total", max_total)
        self._set(lower=lower, upper=upper, min_total=least, max_total=most)

    def _fields(self, shape: Shape) -> dict[str, Shape]:
        return {"lower": shape, "upper": shape, "min_total": shape[:-1], "max_total": shape[:-1]}

    def _check(self, name: str, shape: Shape) -> None:
        super()._check(name, shape)
        require(
            lambda low, most: ~_exceeds(np.broadcast_to(low, shape).sum(-1), most),
            f"{name} is empty: its lower bounds add up to more than max_total",
            self.lower,
            self.max_total,
        )
        require(
            lambda high, least: ~_exceeds(least, np.broadcast_to(high, shape).sum(-1)),
            f"{name} is empty: its upper bounds add up to less than min_total",
            self.upper,
            self.min_total,
        )

    def _is_empty(self) -> Array:
        least = jnp.maximum(self.lower.sum(-1), self.min_total)
        most = jnp.minimum(self.upper.sum(-1), self.max_total)
        return jnp.any(self.lower > self.upper) | jnp.any(_exceeds(least, most))

    def _bounds(self) -> tuple[Any, Any]:
        spare = (self.max_total - self.lower.sum(-1))[..., None]
        return self.lower, jnp.minimum(self.upper, finite_or(self.lower + spare, jnp.inf))

    def _resolve(self, value: Array, steps: Array) -> Array:
        return project_sum(value, steps, self.lower, self.upper, self.min_total, self.max_total)

    def _least(self, slope: Array, lower: Array, upper: Array) -> Array:
        return least_with_sum(slope, lower, upper, self.min_total, self.max_total)


def _exceeds(a: Any, b: Any) -> Any:
    """Whether a > b by more than the rounding of a sum."""
    return a * (1 - 16 * np.finfo(a.dtype).eps * (2 * (a > 0) - 1)) > b


def project_sum(value: Array, steps: Array, lower: Any, upper: Any, least: Any, most: Any) -> Array:
    """Project onto a box with a bounded sum: x = clip(value − shift·steps), for the right shift.

    A search finds which entries are free. The shift then has a closed form, which also carries
    the derivatives.
    """
    fixed, least, most = least is most, jnp.expand_dims(least, -1), jnp.expand_dims(most, -1)
    plain = _total(boxed := clamp(value, lower, upper))
    binds = (plain >= most) | (plain <= least)

    def shifted() -> Array:
        target = jnp.where(plain >= most, most, jnp.where(binds, least, plain))
        shift = _find_shift(*lax.stop_gradient((value, steps, lower, upper, target, binds)))
        moved = value - shift * steps
        x = clamp(moved, lower, upper)
        give = jnp.where((moved > lower) & (moved < upper) & binds, steps, 0)
        room = _total(give)
        x = x - give * ((_total(x) - target) / jnp.where(room > 0, room, 1))
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))

    return shifted() if fixed else lax.cond(anywhere(binds.any()), shifted, lambda: boxed)


def _find_shift(
    value: Array, steps: Array, lower: Any, upper: Any, target: Array, binds: Array
) -> Array:
    """Solve Σ clip(value − shift·steps) = target by Newton's method within a bracket.

    The sum is piecewise linear, so the search ends exactly, mostly within five rounds. On a flat
    piece it jumps to the next kink.
    """
    eps = jnp.finfo(value.dtype).eps
    leaves_upper, meets_lower = (value - upper) / steps, (value - lower) / steps

    def improve(carry: tuple) -> tuple:
        shift, low, high, searching, rounds = carry
        x = clamp(value - shift * steps, lower, upper)
        excess = _total(x) - target
        rising = excess > 0
        low, high = jnp.where(rising, shift, low), jnp.where(rising, high, shift)
        # Mirror the search when the shift must fall, so that it always looks to the right.
        here = jnp.where(rising, shift, -shift)
        first = jnp.where(rising, leaves_upper, -meets_lower)
        last = jnp.where(rising, meets_lower, -leaves_upper)
        slope = _total(jnp.where((first <= here) & (here < last), steps, 0))
        kinks = jnp.where(first > here, first, jnp.where(last > here, last, jnp.inf))
        kink = jnp.min(kinks, axis=-1, keepdims=True)
        newton = here + jnp.abs(excess) / slope
        exact = newton <= kink
        guess = jnp.where(rising, 1, -1) * jnp.where(slope > 0, newton, kink)
        guess = jnp.where(exact | ((low < guess) & (guess < high)), guess, (low + high) / 2)
        moves = searching & jnp.isfinite(guess) & (jnp.abs(excess) > eps * jnp.abs(target))
        searching = moves & ~exact & (guess != shift)
        return jnp.where(moves, guess, shift), low, high, searching, rounds + 1

    zero = jnp.zeros_like(target)
    start = (zero, zero - jnp.inf, zero + jnp.inf, binds, jnp.asarray(0))
    most_rounds = 100 + 2 * value.shape[-1]
    return lax.while_loop(lambda c: c[3].any() & (c[4] < most_rounds), improve, start)[0]


def least_with_sum(slope: Array, lower: Array, upper: Array, least: Any, most: Any) -> Array:
    """The least slope·x over a finite box with a bounded sum, through its Lagrangian dual."""
    least, most = jnp.expand_dims(least, -1), jnp.expand_dims(most, -1)
    greedy = _total(jnp.where(slope > 0, lower, upper))
    target = jnp.clip(greedy, least, most)
    ordered, widths = lax.sort((slope, upper - lower), num_keys=1)
    filled = _total(_total(lower) + jnp.cumsum(widths, axis=-1) < target)
    price = jnp.take_along_axis(ordered, jnp.minimum(filled, slope.shape[-1] - 1), axis=-1)
    price = jnp.where(
        greedy > most, jnp.minimum(price, 0), (greedy < least) * jnp.maximum(price, 0)
    )
    net = slope - price
    return jnp.sum(net * jnp.where(net > 0, lower, upper)) + jnp.sum(price * target)


def _total(x: Array) -> Array:
    return jnp.sum(x, axis=-1, keepdims=True)
