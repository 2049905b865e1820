"""The KKT residual by which splitting measures its progress. It is cheap, and decides nothing."""

import jax.numpy as jnp
from jax import Array

from ..._linalg.vectors import Point, Vector
from ..inclusion import Inclusion, each
from .scaling import Scaling

FLOOR = 1e-3  # the least size of an entry, as a share of the largest
ROUNDING = 10  # rounding errors that the largest entry may leave in any other


def residual(
    inclusion: Inclusion, scaling: Scaling, point: Point, tol: Array, hints: Vector | None = None
) -> Array:
    """Compute max |ω − J(ω − (length / force)·Bω)| / length, over all entries.

    For a bounded variable this is the smaller of its relative distance from the bound and its
    relative gradient. For a constraint it is the relative violation, or else the smaller of the
    relative slack and the relative multiplier.

    The result is infinite if any number is not finite.
    """
    gradient = inclusion.gradient(point.primal)
    prices, values = inclusion.prices(point)
    push = Point(gradient + prices, -values)
    length, steps = yardsticks(inclusion, scaling, point, gradient, values, tol)
    ahead, hints = point - steps * push, hints or inclusion.first_hints(point.primal)
    x, _ = inclusion.project_from(ahead.primal, steps.primal, hints)
    error = (point - Point(x, inclusion.project_dual(ahead.dual, steps.dual))) / length
    # An infinite push can vanish in the projection, so add 0·push, which is then NaN.
    return (error + 0 * push).peak()


def yardsticks(
    inclusion: Inclusion,
    scaling: Scaling,
    point: Point,
    gradient: Vector,
    values: Vector,
    tol: Array,
) -> tuple[Point, Point]:
    """The length of each entry of ω, and the step that turns its force into that length."""
    floor = jnp.clip(ROUNDING * point.eps / jnp.where(tol > 0, tol, point.eps**0.5), FLOOR, 1)
    size = jnp.maximum(scaling.size, jnp.finfo(point.dtype).tiny ** 0.25)
    extent = jnp.minimum((point.primal / scaling.scale).peak(), size)
    # Decisions that are all within rounding of 0 have no size of their own.
    lost = (extent > 0) & (extent <= 10 * ROUNDING * point.eps * size)
    extent = floor * jnp.where(lost, size * point.eps**0.25, jnp.maximum(extent, point.eps * size))

    length = abs(point).maximum(Point(scaling.scale * extent, scaling.price * (floor * size)))
    violation = each(inclusion.duals, lambda dual, c: dual._violation(c), values)
    force = Point(
        abs(gradient).maximum(scaling.force).maximum(floor * size / scaling.scale),
        abs(values - scaling.offset).maximum(violation).maximum(scaling.reach * extent),
    )
    return length, inclusion.tie(length / force)
