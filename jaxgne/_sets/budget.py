"""A box with bounds on the sum."""

from typing import Any, NamedTuple

import jax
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

    >>> gne.Budget(0.0, 1.0, max_total=1.5).project([2.0, 1.0, -1.0]).round(9).tolist()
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

    A search finds the shift. One more Newton step then removes the rounding of a large shift,
    and carries the derivatives.
    """
    least, most = jnp.expand_dims(least, -1), jnp.expand_dims(most, -1)
    plain, shift, piece = _find_shift(*lax.stop_gradient((value, steps, lower, upper, least, most)))
    binds = (plain >= most) | (plain <= least)
    target = jnp.where(plain >= most, most, jnp.where(binds, least, plain))
    moved = value - shift * steps
    x = clamp(moved, lower, upper)
    give = jnp.where((moved > lower) & (moved < upper), steps, 0)
    excess, room = _known_total(x, piece.total) - target, _known_total(give, piece.slope)
    x = x - give * jnp.where(binds, excess / jnp.where(room > 0, room, 1), 0)
    return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))


@jax.custom_jvp
def _known_total(terms: Array, total: Array) -> Array:
    """The sum of the terms, which is already at hand."""
    return total


_known_total.defjvp(lambda primals, tangents: (_known_total(*primals), _total(tangents[0])))


class _Piece(NamedTuple):
    """Σ clip(value − shift·steps) near one shift, for each player."""

    total: Array
    slope: Array
    rise: Array  # how far the shift must rise until an entry leaves its upper bound
    fall: Array  # or fall until one leaves its lower bound


def _piece(moved: Array, steps: Array, lower: Any, upper: Any) -> _Piece:
    x = clamp(moved, lower, upper)
    distance = jnp.where(lower < upper, jnp.abs(moved - x) / steps, jnp.inf)
    columns = _Piece(
        x,
        jnp.where((moved > lower) & (moved < upper), steps, 0),
        jnp.where(moved >= upper, distance, jnp.inf),
        jnp.where(moved <= lower, distance, jnp.inf),
    )

    def merge(a: _Piece, b: _Piece) -> _Piece:
        rise, fall = (jnp.where(p < q, p, q) for p, q in zip(a[2:], b[2:], strict=True))
        return _Piece(a.total + b.total, a.slope + b.slope, rise, fall)

    # One pass over the entries for all four is twice as fast as a pass for each.
    empty = _Piece(*np.array([0, 0, np.inf, np.inf], x.dtype))
    return _Piece(*(row[..., None] for row in lax.reduce(columns, empty, merge, [x.ndim - 1])))


def _find_shift(
    value: Array, steps: Array, lower: Any, upper: Any, least: Array, most: Array
) -> tuple[Array, Array, _Piece]:
    """Newton's method within a bracket. Returns the sum with no shift, the shift and its piece.

    The sum is piecewise linear, so the search mostly ends within five rounds. On a flat piece it
    jumps just past the next kink.
    """
    eps, first = jnp.finfo(value.dtype).eps, _piece(value, steps, lower, upper)
    target, steepest = jnp.clip(first.total, least, most), _total(steps)

    def propose(shift: Array, low: Array, high: Array, piece: _Piece) -> tuple:
        excess = piece.total - target
        rising = excess > 0
        low, high = jnp.where(rising, shift, low), jnp.where(rising, high, shift)
        jump = jnp.where(rising, piece.rise, -piece.fall) * (1 + 4 * eps) + excess / steepest
        move = jnp.where(
            piece.slope > 0, excess / piece.slope, jump + 4 * eps * abs(shift) * jnp.sign(excess)
        )
        guess = jnp.where(
            (low < shift + move) & (shift + move < high), shift + move, (low + high) / 2
        )
        moves = (abs(excess) > 8 * eps * abs(target)) & jnp.isfinite(guess)
        moves &= (abs(move) > 2 * eps * abs(shift)) & (low < guess) & (guess < high)
        return shift, jnp.where(moves, guess, shift), low, high, piece

    def improve(carry: tuple) -> tuple:
        _, shift, low, high, _ = carry[0]
        piece = _piece(value - shift * steps, steps, lower, upper)
        return propose(shift, low, high, piece), carry[1] + 1

    def unfinished(carry: tuple) -> Array:
        shift, guess = carry[0][:2]
        return anywhere(jnp.any(guess != shift)) & (carry[1] < 100 + 2 * value.shape[-1])

    zero = jnp.zeros_like(target)
    start = propose(zero, zero - jnp.inf, zero + jnp.inf, first)
    shift, *_, piece = lax.while_loop(unfinished, improve, (start, 0))[0]
    return first.total, shift, piece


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
