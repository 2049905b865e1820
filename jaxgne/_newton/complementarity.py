"""The inclusion as a mixed complementarity problem on one flat vector ω.

Each entry pairs a *position*, which lies between bounds, with a *pressure*, which is positive only
at the upper bound and negative only at the lower one. For a decision the position is ω and the
pressure is −B(ω). For a constraint the position is c(x) = −B(ω) and the pressure is ω.

ω holds each agent's decisions, then each agent's private multipliers, then the shared ones.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.vectors import Point, Vector, positive_or
from .._inclusion.inclusion import Inclusion
from .._sets.base import Shape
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


class Complementarity:
    def __init__(self, inclusion: Inclusion, prox_step: Any = 1.0) -> None:
        """``prox_step`` serves the costs that only have a resolvent."""
        self.inclusion, self.prox_step = inclusion, prox_step
        self.costless: Array | None = None
        self.unfolding = unfolding = Unfolding(inclusion)
        self.affine, self.dtype = unfolding.affine, inclusion.shapes.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        groups = unfolding.multipliers
        self.has_prox = any(group.cost is not None for group in groups)

        agents = inclusion.shapes.primal.parts[0].shape[0] if inclusion.aggregate else 1
        self.own = Table([block.shape for block in unfolding.decisions], agents, self.dtype)
        self.private = Table([g.shape for g in groups if not g.shared], agents, self.dtype)
        self.shared = Table([g.shape for g in groups if g.shared], 1, self.dtype)
        self.size = self.own.size + self.private.size + self.shared.size

        decisions = unfolding.decisions
        self.lower = self.join([d.lower for d in decisions], [g.lower for g in groups])
        self.upper = self.join([d.upper for d in decisions], [g.upper for g in groups])
        self.is_decision = jnp.arange(self.size) < self.own.size
        self.is_constraint = ~self.is_decision
        if not all(group.constraint for group in groups):
            marks = self.join([0] * len(decisions), [group.constraint for group in groups])
            self.is_constraint = marks > 0

    def without_costs(self, condition: Array) -> "Complementarity":
        """Only the constraints, if the condition holds."""
        problem, dropped = copy.copy(self), condition & ~self.is_decision & ~self.is_constraint
        problem.lower, problem.upper = (jnp.where(dropped, 0, b) for b in (self.lower, self.upper))
        problem.costless = condition
        return problem

    def join(self, decisions: Sequence[Any], multipliers: Sequence[Any]) -> Array:
        tables = self.own.join(decisions), *self._tables(multipliers)
        return jnp.concatenate([table.ravel() for table in tables if table.size])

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
        return table if self.costless is None else jnp.where(self.costless, 0, table)

    def values(self, own: Array, given: Vector | None = None) -> tuple[Array, Array]:
        """c, as its private and its shared table. The inclusion's own c may be ``given``."""
        x, given = self.own.split(own), given or self.inclusion.constraints(self.profile(own))
        return self._tables([group.value(x, given) for group in self.unfolding.multipliers])

    def _priced(self, own: Array, multipliers: tuple[Array, ...]) -> tuple[Array, Any]:
        """∇c(x)ᵀy, and c(x). Without costs, every constraint binds all players."""
        if self.inclusion.own_prices is None:
            values, transpose = jax.vjp(self.values, own)
            return transpose(multipliers)[0], values
        x, joint = self.profile(own), self.costless is not None and self.costless
        values, transpose = jax.vjp(self.values, own, self.inclusion.constraints(x))
        from_sets, weights = transpose(multipliers)
        prices = self.inclusion.prices(Point(x, weights), joint)[0].parts
        return from_sets + self.own.join([*prices, *[0] * len(self.unfolding.maxima)]), values

    def forward(self, omega: Array) -> Array:
        """B(ω) = (F(x) + ∇c(x)ᵀy, −c(x))."""
        own, *multipliers = self.cut(omega)
        prices, values = self._priced(own, tuple(multipliers))
        tables = self.gradient(own) + prices, -values[0], -values[1]
        forces = jnp.concatenate([table.ravel() for table in tables if table.size])
        return self._with_resolvents(omega, forces) if self.has_prox else forces

    def _with_resolvents(self, omega: Array, forces: Array) -> Array:
        """y is a subgradient at c exactly if the resolvent takes c + step·y back to c."""
        (own, rows), ys = self.split(forces), self.split(omega)[1]
        for index, group in enumerate(self.unfolding.multipliers):
            if group.cost is not None:
                step = jnp.full_like(ys[index], self.prox_step)
                rows[index] += group.cost._resolve(step * ys[index] - rows[index], step)
        return self.join(own, rows)

    def pair(self, omega: Array, forces: Array) -> tuple[Array, Array]:
        """The positions and the pressures."""
        swapped = self.is_constraint
        return jnp.where(swapped, -forces, omega), jnp.where(swapped, omega, -forces)

    def admit(self, omega: Array) -> Array:
        """Move decisions within their bounds, and drop multipliers that press on no bound."""
        bounded = jnp.isfinite(jnp.where(omega > 0, self.upper, self.lower))
        inside = jnp.clip(omega, self.lower, self.upper)
        return jnp.where(self.is_constraint, jnp.where(bounded, omega, 0 * omega), inside)

    def nudged(self, omega: Array) -> Array:
        """ω, moved off the bounds by a rounding error: slopes may be infinite on them."""
        if self.affine:
            return omega
        room = jnp.minimum(self.upper - self.lower, 1) * self.eps**2
        inward = (omega <= self.lower) * room - (omega >= self.upper) * room
        return omega + jnp.where(self.is_decision, inward, 0)

    def point(self, omega: Array) -> Point:
        """The inclusion's part of ω."""
        decisions, multipliers = self.split(omega)
        primal, dual = (
            decisions[: len(self.inclusion.sets)],
            multipliers[: len(self.inclusion.duals)],
        )
        return Point(Vector(tuple(primal)), Vector(tuple(dual)))

    def lift(self, point: Point, warm: Any = True) -> Array:
        """The ω of a point. The multipliers that it lacks balance its forces, if it is warm."""
        inclusion, unfolding = self.inclusion, self.unfolding
        pieces = inclusion.constraints(point.primal).parts
        levels = [pieces[index].max(axis=-1, keepdims=True) for index in unfolding.maxima]
        multipliers: list[Any] = [
            *point.dual.parts,
            *[0.0] * (len(unfolding.multipliers) - len(pieces)),
        ]
        if warm is not False and len(multipliers) > len(pieces):
            forces = inclusion.forward(inclusion.nudged(point)).primal
            pairs = zip(unfolding.multipliers, multipliers, strict=True)
            multipliers = [jnp.where(warm, g.recover(point, forces), cold) for g, cold in pairs]
        return self.join([*point.primal.parts, *levels], multipliers)

    @property
    def owners(self) -> Array:
        """The player of each decision. The added ones, which no cost curves, have −1."""
        assert self.inclusion.own is not None
        given = self.inclusion.own.owners.parts
        return self.own.join([*given, *[-1] * len(self.unfolding.maxima)]).ravel()

    @property
    def mirrored(self) -> bool:
        """Whether the multipliers' columns of B's Jacobian mirror the constraints' rows."""
        return not self.has_prox and self.inclusion.own_prices is None

    @property
    def width(self) -> Array:
        """How far each entry of ω can range. One that cannot move counts as unbounded."""
        return jnp.where(self.is_constraint, jnp.inf, positive_or(self.upper - self.lower, jnp.inf))


def prox_step(inclusion: Inclusion, point: Point) -> Array:
    """A step that turns the forces at a point into moves of the point's own size."""
    step = point.primal.peak() / inclusion.forward(point).primal.peak()
    return positive_or(step, 1).astype(point.dtype)
