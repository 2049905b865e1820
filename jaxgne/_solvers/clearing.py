"""Newton's method on the totals of an affine aggregative game.

Suppose that entry j of agent i's gradient is q_ij + D_ij·x_ij + B_ij·s_j with D > 0, where s is the
total. For given totals and multipliers, one projection then gives every agent's best answer x.
What remains is to clear n markets, total(x) = s, however many agents there are.

One level t for each market holds both unknowns: s is t moved within the capacity, and λ is
proportional to the rest of t. The excess total(x) − s is piecewise linear in t.

Within a box, D may also be a small dense block for each agent.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.closure import Closure
from .._base.linear import solve_dense
from .._base.pytree import Pytree
from .._base.structure import is_affine
from .._base.tiny import MOST_ROWS, invert_each_root
from .._base.vectors import Point, Vector, finite_or, positive_or
from .._inclusion.inclusion import Inclusion
from .._judge.residual import FLOOR
from .._newton.blocks import Blocks
from .._sets.base import LocalSet, clamp
from .._sets.box import Box
from .._sets.sums import BoundedSum
from .coupled_box import CoupledBox


def may_clear(inclusion: Inclusion) -> bool:
    """Whether the game's operations and sizes allow the method. Its numbers may still not."""
    totals, local = inclusion.aggregate, inclusion.sets[0]
    if totals is None or not (totals.only_capacity and inclusion.affine):
        return False
    agents, size = inclusion.shapes.primal.parts[0].shape
    small = isinstance(local, BoundedSum) and size <= min(300, 32 * agents**0.5)
    matches = jax.eval_shape(Closure.__call__, totals.total, inclusion.shapes.primal).size == size
    linear = is_affine(totals.gradient) and is_affine(totals.total)
    return matches and linear and (isinstance(local, Box) or small)


def is_coupled(local: LocalSet) -> bool:
    """Whether the local sets tie the markets together."""
    return not isinstance(local, Box)


class Trial(Pytree):
    """The agents' answer to some levels, and the search's next move."""

    level: Array
    hint: Any  # of the projection
    cleared: Array
    move: Array
    radius: Array  # the longest move that is trusted


class Clearing(Pytree):
    """The agents answer with x = project(ideal − by_total·s − by_price·λ), in the metric D."""

    local: LocalSet
    blocks: CoupledBox | None  # which stands in for the projection if D is not diagonal
    total: Closure
    least: Array  # the bounds on the totals
    most: Array
    ideal: Array
    by_total: Array
    by_price: Array
    steps: Array  # 1/D
    share: Array  # the slope of each contribution
    suits: Array  # whether the game's numbers have the form above

    @classmethod
    def of(cls, inclusion: Inclusion, tol: Array) -> "Clearing":
        local, zero, totals = (
            inclusion.sets[0],
            inclusion.zero().primal.parts[0],
            inclusion.aggregate,
        )
        assert totals is not None

        def gradient(x: Array, total: Array) -> Array:
            return totals.gradient(Vector((x,)), total).parts[0]

        def total(x: Array) -> Array:
            return totals.total(Vector((x,)))

        def shares(weights: Array) -> Array:
            return jax.vjp(total, zero)[1](weights)[0]

        (own, cross, share), diagonal = zip(
            _diagonal(lambda x: gradient(x, zero[0]), zero),
            _diagonal(lambda total: gradient(zero, total), zero[0]),
            _diagonal(shares, zero[0]),
            strict=True,
        )
        regular, blocks = diagonal[0] & (own > 0), None
        if isinstance(local, Box) and zero.shape[1] <= MOST_ROWS:
            hessians = Blocks.of(jax.linearize(lambda x: gradient(x, zero[0]), zero)[1], zero)
            if not hessians.is_diagonal:
                own, regular, blocks = _in_blocks(hessians.entries, local, tol)
        suits = jnp.all(regular & diagonal[1] & diagonal[2] & (cross * share >= 0))
        bounds = [(dual.lower, dual.upper) for dual in inclusion.duals] or [(-np.inf, np.inf)]  # type: ignore[attr-defined]
        least, most = (jnp.full_like(zero[0], end) for end in bounds[0])
        slopes = (-gradient(zero, zero[0]) / own, cross / own, share / own)
        return cls(local, blocks, Closure(total, zero), least, most, *slopes, 1 / own, share, suits)

    @property
    def _steepest(self) -> Array:
        """The slope of the excess if no local bound holds."""
        return 1 + jnp.sum(self.share * self.by_total, axis=0)

    @property
    def _rate(self) -> Array:
        """The λ for each unit of level, at which that slope is the same beyond the capacity."""
        return positive_or(self._steepest / jnp.sum(self.share * self.by_price, axis=0), 1)

    def _split(self, level: Array) -> tuple[Array, Array]:
        total = clamp(level, self.least, self.most)
        return total, self._rate * (level - total)

    def _answer(self, level: Array, hint: Any) -> tuple[Array, Any]:
        total, price = self._split(level)
        unbounded = self.ideal - self.by_total * total - self.by_price * price
        return (self.blocks or self.local)._resolve_from(unbounded, self.steps, hint)

    def point(self, trial: Trial, like: Point) -> Point:
        x, price = self._answer(trial.level, trial.hint)[0], self._split(trial.level)[1]
        return Point(Vector((x,)), like.dual.map(lambda _: price))

    def init(self, start: Point, warm: Any) -> Trial:
        """Without a warm start, set out from the equilibrium that ignores the local sets."""
        (x,), zero = start.primal.parts, jnp.zeros_like(self.least)
        level = self.total(self.ideal) / self._steepest
        if warm is not False:
            level = jnp.where(warm, self.total(x) + sum(start.dual.parts) / self._rate, level)
        hint, radius = (self.blocks or self.local)._first_hint(x), self._norm(zero) + jnp.inf
        return Trial(level, hint, jnp.asarray(False), zero, radius)

    def step(self, last: Trial, count: Array, tol: Array) -> Trial:
        level = last.level + last.move
        (x, hint), total = self._answer(level, last.hint), self._split(level)[0]
        excess = self.total(x) - total

        lower, upper = self.local._bounds()
        free, inside = (lower < x) & (x < upper), (self.least < level) & (level < self.most)
        yields = jnp.where(free, jnp.where(inside, self.by_total, self.by_price * self._rate), 0)
        slope = jnp.sum(self.share * yields, axis=0) + inside
        reach = abs(level) + jnp.sum(abs(self.share * self.ideal), axis=0) / self._steepest
        rounding = 4 * jnp.finfo(x.dtype).eps * (slope * reach + abs(total))
        cleared = jnp.all(abs(excess) <= jnp.maximum(FLOOR * tol * abs(total), rounding))

        slope = positive_or(slope, positive_or(abs(excess) / reach, 1))
        move = excess / slope
        if self.blocks is not None:
            exact = jnp.sum(self.share.T[:, None] * hint.inverse * yields.T, axis=-1)
            move = solve_dense(exact + jnp.diag(jnp.where(free.any(axis=0), inside, slope)), excess)
        elif is_coupled(self.local):
            # An agent whose sum is held shifts to other markets what it gives up in one. Counting
            # nearly all of that keeps the matrix regular when every sum is held.
            held = jnp.where(free & (hint != 0), self.steps, 0)
            shifts = self.share * held * finite_or(1 / held.sum(axis=1, keepdims=True))
            nearly = 1 - jnp.maximum(0.1 ** (count + 1), jnp.finfo(x.dtype).eps ** 0.5)
            matrix = jnp.diag(slope) - nearly.astype(x.dtype) * (shifts.T @ yields)
            move = solve_dense(matrix, excess)

        # Newton's method can cycle among the linear pieces, so a move that overshot is halved.
        overshot = self._dot(excess, last.move) < 0
        radius = jnp.where(overshot, self._norm(last.move) / 2, 1.2 * last.radius)
        move *= jnp.minimum(finite_or(radius / self._norm(move), 1), 1)
        return Trial(level, hint, cleared, move, radius)

    def _dot(self, a: Array, b: Array) -> Array:
        """An inner product over the markets that are tied together."""
        return jnp.sum(a * b * self._rate) if self.blocks or is_coupled(self.local) else a * b

    def _norm(self, a: Array) -> Array:
        return jnp.sqrt(self._dot(a, a))


def _in_blocks(hessians: Array, local: Box, tol: Array) -> tuple[Array, Array, CoupledBox]:
    """The blocks' diagonals, whether they are definite and well-conditioned, and their solver."""
    own = jnp.diagonal(hessians, axis1=1, axis2=2)
    condition = own * jnp.sum(invert_each_root((hessians + hessians.mT) / 2) ** 2, axis=1)
    lower, upper = (jnp.broadcast_to(end, own.shape).astype(own.dtype).T for end in local._bounds())
    solver = CoupledBox(lower, upper, (hessians / own[:, :, None]).transpose(1, 2, 0))
    return own, 10 * jnp.finfo(own.dtype).eps * condition < tol**0.75, solver


def _diagonal(function: Callable[[Array], Array], zero: Array) -> tuple[Array, Array]:
    """The row sums of an affine map, and whether each row has only its diagonal entry."""
    _, linear = jax.linearize(function, zero)
    probe = np.random.default_rng(0).uniform(1, 2, zero.shape[-1]).astype(zero.dtype)
    sums, image = linear(zero + 1), linear(zero + probe)
    return sums, abs(image - sums * probe) <= 100 * jnp.finfo(zero.dtype).eps * abs(sums)
