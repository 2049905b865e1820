"""Projection onto a box with a bounded sum, for all the sets of that form."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import finite_or
from .._jax.control import anywhere, for_each, frozen
from .._jax.devices import on_cpu
from .base import LocalSet, clamp


class BoundedSum(LocalSet):
    """The set lower ≤ x ≤ upper with least ≤ Σx ≤ most."""

    def _limits(self, dtype: Any) -> tuple[Any, Any, Any, Any]:
        """These four."""
        raise NotImplementedError

    def _resolve(self, value: Array, steps: Array) -> Array:
        return self._resolve_from(value, steps, self._first_hint(value))[0]

    def _first_hint(self, x: Array) -> Any:
        return jnp.zeros((*x.shape[:-1], 1), x.dtype)

    def _resolve_from(self, value: Array, steps: Array, hint: Any) -> tuple[Array, Any]:
        """x = clip(value − shift·steps), for the right shift. The hint is an earlier one.

        A search finds the linear piece of Σx on which the answer lies. One Newton step along it
        gives the answer, and carries the derivatives.
        """
        lower, upper, least, most = self._limits(value.dtype)
        least, most = jnp.expand_dims(least, -1), jnp.expand_dims(most, -1)
        data = frozen((value, steps, lower, upper, least, most))
        shift, piece = _by_newton(*data, frozen(hint)) if on_cpu() else _by_bisection(*data)
        moved = value - shift * steps
        x, free = clamp(moved, lower, upper), jnp.where((moved > lower) & (moved < upper), steps, 0)
        total, slope = _known_total(x, piece.total), _known_total(free, piece.slope)
        move = (total - _target(shift, total, least, most)) / jnp.where(slope > 0, slope, jnp.inf)
        x = x - free * move
        return jnp.where(x < lower, lower, jnp.where(x > upper, upper, x)), frozen(shift + move)

    def _least(self, slope: Array, lower: Array, upper: Array) -> Array:
        return _least_with_sum(slope, lower, upper, *self._limits(slope.dtype)[2:])


def _target(shift: Array, total: Array, least: Array, most: Array) -> Array:
    """The sum that a shift of this sign must bring about."""
    return jnp.where(shift > 0, most, jnp.where(shift < 0, least, clamp(total, least, most)))


@jax.custom_jvp
def _known_total(terms: Array, total: Array) -> Array:
    """The sum of the terms, which is already at hand."""
    return total


_known_total.defjvp(lambda primals, tangents: (_known_total(*primals), _total(tangents[0])))


class _Piece(NamedTuple):
    """Σ clip(value − shift·steps) near one shift, for each player."""

    total: Array
    slope: Array
    room: Array  # how far the shift can move either way before a kink


def _piece(moved: Array, steps: Array, inverse: Array, lower: Any, upper: Any) -> _Piece:
    def least(a: Array, b: Array) -> Array:
        return jnp.where(a < b, a, b)

    def merge(a: _Piece, b: _Piece) -> _Piece:
        return _Piece(a.total + b.total, a.slope + b.slope, least(a.room, b.room))

    columns = _Piece(
        clamp(moved, lower, upper),
        jnp.where((moved > lower) & (moved < upper), steps, 0),
        least(abs(moved - lower), abs(moved - upper)) * inverse,
    )
    # One pass over the entries for all three is faster than a pass for each.
    empty = _Piece(*np.array([0, 0, np.inf], moved.dtype))
    return _Piece(*(row[..., None] for row in lax.reduce(columns, empty, merge, [moved.ndim - 1])))


def _by_newton(
    value: Array, steps: Array, lower: Any, upper: Any, least: Array, most: Array, hint: Array
) -> tuple[Array, _Piece]:
    """Newton's method within a bracket, which mostly ends within five rounds.

    On a flat piece it jumps as far as is safe. It stops at 0 rather than pass it, since
    the target changes there.
    """
    eps, steepest, inverse = jnp.finfo(value.dtype).eps, _total(steps), 1 / steps

    def propose(shift: Array, low: Array, high: Array) -> tuple:
        piece = _piece(value - shift * steps, steps, inverse, lower, upper)
        excess = piece.total - _target(shift, piece.total, least, most)
        rising, sign = excess > 0, jnp.sign(excess)
        low, high = jnp.where(rising, shift, low), jnp.where(rising, high, shift)
        jump = piece.room + 4 * eps * (piece.room + abs(shift)) + abs(excess) / steepest
        length = jnp.where(piece.slope > 0, abs(excess) / piece.slope, jump)
        crosses = (sign * shift < 0) & (length > abs(shift)) & (least < most)
        guess = jnp.where(crosses, 0, shift + sign * length)
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        moves = (
            ((length > piece.room) | (piece.slope == 0) | crosses) & (low < guess) & (guess < high)
        )
        moves &= crosses | (abs(excess) > 4 * eps * abs(piece.total))
        return shift, jnp.where(moves, guess, shift), low, high, piece

    def search(carry: tuple) -> tuple:
        shift, guess, *rest = propose(*carry[0][1:4])
        goes_on = anywhere(jnp.any(guess != shift)) & (carry[1] < 200 + 4 * value.shape[-1])
        return (shift, guess, *rest), carry[1] + 1, goes_on

    # A bound that is infinite cannot have asked for the earlier shift.
    hint = jnp.where(jnp.isfinite(hint + jnp.where(hint > 0, most, least)), hint, 0)
    far = jnp.full_like(hint, jnp.inf)
    start = for_each((hint, hint, -far, far, _Piece(hint, hint, hint)), value), 0, True
    shift, *_, piece = lax.while_loop(lambda carry: carry[2], search, start)[0]
    return shift, piece


def _by_bisection(
    value: Array, steps: Array, lower: Any, upper: Any, least: Array, most: Array
) -> tuple[Array, _Piece]:
    """Bisection among the sorted kinks (Helgason, Kennington and Lall, 1980).

    Its number of rounds is fixed, so an accelerator never has to ask whether to go on.
    """
    at_zero = _total(clamp(value, lower, upper))
    target = clamp(at_zero, least, most)
    sign = jnp.sign(at_zero - target)  # of the shift, whose size is a "distance" below

    def excess(distance: Array) -> Array:
        return sign * (_total(clamp(value - sign * distance * steps, lower, upper)) - target)

    ends = [sign * (value - bound) / steps for bound in (lower, upper)]
    enters, leaves = jnp.minimum(*ends), jnp.maximum(*ends)  # where each entry is free
    kinks = jnp.concatenate([enters, leaves], axis=-1)
    kinks = jnp.sort(jnp.where(kinks > 0, kinks, 0), axis=-1)

    # Find the last kink at which the sum has yet to reach its target.
    passed, near = jnp.zeros(sign.shape, jnp.int32), jnp.zeros_like(sign)
    for power in reversed(range(kinks.shape[-1].bit_length())):
        trial = passed + 2**power
        distance = jnp.take_along_axis(kinks, trial - 1, axis=-1, fill_value=np.inf)
        is_short = (distance < np.inf) & (excess(distance) > 0)
        passed, near = jnp.where(is_short, trial, passed), jnp.where(is_short, distance, near)

    slope = _total(jnp.where((enters <= near) & (near < leaves), steps, 0))
    shift = sign * (near + finite_or(excess(near) / slope))
    return shift, _piece(value - shift * steps, steps, 1 / steps, lower, upper)


def _least_with_sum(slope: Array, lower: Array, upper: Array, least: Any, most: Any) -> Array:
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
