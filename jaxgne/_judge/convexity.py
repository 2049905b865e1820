"""A test that a KKT point is a minimum for each player, and not a saddle or a maximum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.vectors import Point, Vector, finite_or
from .._inclusion.constants import probe
from .._inclusion.inclusion import Inclusion

MOST_STEPS = 40


def curves_down(inclusion: Inclusion, curvature: Vector, point: Point) -> Array:
    """Whether some player's cost is concave along its own local set.

    Each player runs conjugate gradients on its own Hessian, which meet any negative curvature
    within as many steps as it has variables. ``curvature`` is the size of the Hessian's rows.
    """
    own = inclusion.own
    assert own is not None
    x = inclusion.nudged(point).primal
    steps = inclusion.tie(Point(1 / curvature, point.dual.full(1))).primal
    _, hessian = jax.linearize(lambda y: own.gradient(y, x), x)
    _, along_sets = jax.linearize(lambda y: inclusion.project(y, steps), inclusion.interior)

    def spread(values: Array) -> Vector:
        return jax.linear_transpose(lambda v: own.totals(v), x)(values)[0]

    def search(carry: tuple) -> tuple:
        defect, direction, last, *_, count = carry
        scaled = along_sets(steps * defect)
        size = own.totals(scaled * scaled / steps)
        size = jnp.where(size > point.eps, size, 0)  # it starts near 1
        direction = (scaled + direction * spread(finite_or(size / last))) * spread(jnp.sign(size))
        image = hessian(direction).map(finite_or) + point.eps**0.5 * direction / steps
        bend = own.totals(direction * image)
        defect = scaled / steps - image * spread(finite_or(size / bend))
        return defect, direction, size, jnp.any(bend < 0), jnp.any(size > 0), count + 1

    def is_open(carry: tuple) -> Array:
        return ~carry[3] & carry[4] & (carry[5] < min(own.largest, MOST_STEPS))

    none = jnp.zeros_like(own.totals(x))
    first = (
        probe(x) * steps.map(lax.rsqrt),
        x.full(0),
        none,
        jnp.asarray(False),
        jnp.asarray(True),
        0,
    )
    return lax.while_loop(is_open, search, first)[3]
