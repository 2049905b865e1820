"""The KKT operator B(ω) = (F(x) + ∇c(x)ᵀy, −c(x)), on one flat vector ω = (x, y).

ω holds each agent's decisions, then each agent's private multipliers, then the shared ones. This
module evaluates the user's functions, so it always runs within a trace.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import FALSE, positive_or
from .._base.pytree import Pytree
from .._jax.control import stored
from .._linalg.vectors import Point, Vector
from .._sets.base import Shape
from .inclusion import Inclusion
from .unfolding import Unfolding


class Table:
    """Arrays laid side by side, in a row for each agent."""

    def __init__(self, shapes: Sequence[Shape], rows: int, dtype: Any) -> None:
        self.shapes, self.dtype = shapes, dtype
        self.widths = [math.prod(shape) // rows for shape in shapes]
        self.shape, self.size = (rows, sum(self.widths)), rows * sum(self.widths)

    def join(self, parts: Sequence[Any]) -> Array:
        columns = [
            jnp.broadcast_to(jnp.asarray(part, self.dtype), shape).reshape(self.shape[0], width)
            for part, shape, width in zip(parts, self.shapes, self.widths, strict=True)
        ]
        return jnp.concatenate(columns, axis=1) if columns else jnp.zeros(self.shape, self.dtype)

    def split(self, entries: Array) -> list[Array]:
        table = entries.reshape(self.shape)
        columns = jnp.split(table, np.cumsum(self.widths[:-1]), 1) if self.widths[1:] else [table]
        return [part.reshape(shape) for part, shape in zip(columns, self.shapes, strict=False)]


class GameFunctions(Pytree):
    """All that the operator reads, as an argument for a compiled function."""

    inclusion: Inclusion
    prox_step: Array | float = 1.0  # for the costs that only have a resolvent
    costless: Array = FALSE  # whether to leave out the costs, as restoration does


class KKTOperator:
    def __init__(self, functions: GameFunctions) -> None:
        self.inclusion = inclusion = functions.inclusion
        self.prox_step, self.costless = functions.prox_step, functions.costless
        self.unfolding = unfolding = Unfolding(inclusion)
        self.dtype, groups = inclusion.shapes.dtype, unfolding.multipliers

        agents = inclusion.shapes.primal.parts[0].shape[0] if inclusion.aggregate else 1
        self.own = Table([block.shape for block in unfolding.decisions], agents, self.dtype)
        self.private = Table([g.shape for g in groups if not g.shared], agents, self.dtype)
        self.shared = Table([g.shape for g in groups if g.shared], 1, self.dtype)
        self.size = self.own.size + self.private.size + self.shared.size

    def join(self, decisions: Sequence[Any], multipliers: Sequence[Any]) -> Array:
        tables = self.own.join(decisions), *self._tables(multipliers)
        return stored(jnp.concatenate([table.ravel() for table in tables if table.size]))

    def _tables(self, multipliers: Sequence[Any]) -> tuple[Array, Array]:
        pairs = list(zip(multipliers, self.unfolding.multipliers, strict=True))
        private = self.private.join([part for part, group in pairs if not group.shared])
        return private, self.shared.join([part for part, group in pairs if group.shared])

    def cut(self, omega: Array) -> tuple[Array, Array, Array]:
        """The tables of decisions, private multipliers and shared multipliers."""
        own, private, shared = jnp.split(omega, [self.own.size, self.size - self.shared.size])
        return own.reshape(self.own.shape), private.reshape(self.private.shape), shared[None]

    def split(self, omega: Array) -> tuple[list[Array], list[Array]]:
        own, private, shared = self.cut(omega)
        parts = iter(self.private.split(private)), iter(self.shared.split(shared))
        return self.own.split(own), [next(parts[g.shared]) for g in self.unfolding.multipliers]

    def profile(self, own: Array) -> Vector:
        """The inclusion's decisions."""
        return Vector(tuple(self.own.split(own)[: len(self.inclusion.sets)]))

    def gradient(self, own: Array, *total: Array) -> Array:
        """F. An aggregative game may be given its total, and then each agent's shift of that."""
        x, aggregate = self.profile(own), self.inclusion.aggregate
        if aggregate is None or not total:
            given = self.inclusion.gradient(x).parts
        else:
            given = ((len(total) > 1 and aggregate.apart) or aggregate.gradient)(x, *total).parts
        blocks = self.unfolding.decisions
        slopes = [part + block.slope for part, block in zip(given, blocks, strict=False)]
        table = self.own.join(slopes + [block.slope for block in blocks[len(given) :]])
        return jnp.where(self.costless, 0, table)

    def values(self, own: Array, given: Vector | None = None) -> tuple[Array, Array]:
        """c, as its private and its shared table. The inclusion's own c may be ``given``."""
        x, given = self.own.split(own), given or self.inclusion.constraints(self.profile(own))
        return self._tables([group.value(x, given) for group in self.unfolding.multipliers])

    def _priced(self, own: Array, multipliers: tuple[Array, ...]) -> tuple[Array, Any]:
        """∇c(x)ᵀy, and c(x). Without costs, every constraint binds all players."""
        if self.inclusion.own_prices is None:
            values, transpose = jax.vjp(self.values, own)
            return transpose(multipliers)[0], values
        x, joint = self.profile(own), self.costless
        values, transpose = jax.vjp(self.values, own, self.inclusion.constraints(x))
        from_sets, weights = transpose(multipliers)
        prices = self.inclusion.prices(Point(x, weights), joint)[0].parts
        return from_sets + self.own.join([*prices, *[0] * len(self.unfolding.maxima)]), values

    def forward(self, omega: Array) -> Array:
        """B(ω) = (F(x) + ∇c(x)ᵀy, −c(x))."""
        own, *multipliers = self.cut(omega)
        prices, values = self._priced(own, tuple(multipliers))
        tables = self.gradient(own) + prices, -values[0], -values[1]
        value = jnp.concatenate([table.ravel() for table in tables if table.size])
        return self._with_resolvents(omega, value) if self.inclusion.has_prox else value

    def _with_resolvents(self, omega: Array, value: Array) -> Array:
        """y is a subgradient at c exactly if the resolvent takes c + step·y back to c."""
        (own, rows), ys = self.split(value), self.split(omega)[1]
        for index, group in enumerate(self.unfolding.multipliers):
            if group.cost is not None:
                step = jnp.full_like(ys[index], self.prox_step)
                rows[index] += group.cost._resolve(step * ys[index] - rows[index], step)
        return self.join(own, rows)

    def point(self, omega: Array) -> Point:
        """The inclusion's part of ω."""
        decisions, multipliers = self.split(omega)
        primal, dual = (
            decisions[: len(self.inclusion.sets)],
            multipliers[: len(self.inclusion.duals)],
        )
        return Point(Vector(tuple(primal)), Vector(tuple(dual)))

    def lift(self, point: Point, warm: bool = True) -> Array:
        """The ω of a point. The multipliers that it lacks balance B there, if it is warm."""
        inclusion, unfolding = self.inclusion, self.unfolding
        pieces = inclusion.constraints(point.primal).parts
        levels = [pieces[index].max(axis=-1, keepdims=True) for index in unfolding.maxima]
        multipliers: list[Any] = [
            *point.dual.parts,
            *[0.0] * (len(unfolding.multipliers) - len(pieces)),
        ]
        if warm and len(multipliers) > len(pieces):
            value = inclusion.forward(inclusion.nudged(point)).primal
            multipliers = [group.recover(point, value) for group in unfolding.multipliers]
        return self.join([*point.primal.parts, *levels], multipliers)

    @property
    def owners(self) -> Array:
        """The player of each decision. The added ones, which no cost curves, have −1."""
        assert self.inclusion.own is not None
        given = self.inclusion.own.owners.parts
        return self.own.join([*given, *[-1] * len(self.unfolding.maxima)]).ravel().astype(np.int32)

    @property
    def mirrored(self) -> bool:
        """Whether the multipliers' columns of B's Jacobian mirror the constraints' rows."""
        return not self.inclusion.has_prox and self.inclusion.own_prices is None


def prox_step(inclusion: Inclusion, point: Point) -> Array | float:
    """A step that turns the value of B at a point into moves of the point's own size."""
    if not inclusion.has_prox:
        return 1.0
    step = point.primal.peak() / inclusion.forward(point).primal.peak()
    return positive_or(step, 1).astype(point.dtype)
