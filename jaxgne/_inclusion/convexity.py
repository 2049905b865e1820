"""A test that a KKT point is a minimum for each player, and not a saddle or a maximum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.vectors import Point, Vector, finite_or
from .constants import probe
from .inclusion import Inclusion
from .scaling import Scaling


def may_curve_down(inclusion: Inclusion, scaling: Scaling, start: Point, point: Point) -> Array:
    """Whether the test is worth running.

    It is if J has a negative entry, or a variable still rests where it began with no gradient.
    Otherwise the iterates have come to the point, and a saddle would have repelled them.
    """
    idle = abs(point.primal - start.primal) + abs(inclusion.gradient(point.primal))
    pairs = zip(inclusion.kinds, idle.parts, strict=False)
    idle = Vector(tuple(part for kind, part in pairs if kind == "x"))  # the others cost linearly
    return scaling.signed | idle.any(lambda entry: entry == 0)


def curves_down(inclusion: Inclusion, curvature: Vector, point: Point) -> Array:
    """Whether power iteration finds a player whose cost is concave along its own local set."""
    own = inclusion.own
    assert own is not None
    x = inclusion.nudged(point).primal
    steps = inclusion.tie(Point(1 / curvature, point.dual.full(1))).primal
    _, hessian = jax.linearize(lambda y: own.gradient(y, x), x)
    _, along_sets = jax.linearize(lambda y: inclusion.project(y, steps), inclusion.interior)

    def descend(_: int, carry: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
        direction = along_sets(carry[0] - steps * carry[1])
        return direction, hessian(direction).map(finite_or)

    start = (probe(x) * steps.map(jnp.sqrt), x.full(0))
    direction, bend = lax.fori_loop(0, min(4 * own.largest - 3, 16), descend, start)
    margin = point.eps**0.4 * direction / steps
    return jnp.any(own.totals(direction * (bend + margin)) < 0)
