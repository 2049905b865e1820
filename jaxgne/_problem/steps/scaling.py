"""A game's natural units, read from the magnitudes of its data and of its Jacobian.

Every quantity here changes with the user's units as the thing it measures does. The steps and
the residual built on them therefore do not depend on those units. A scale is a change of
variables, never of one player's cost, so it cannot change the equilibrium.
"""

import jax.numpy as jnp
from jax import Array

from ..._base.arrays import finite_or, positive_or
from ..._base.pytree import Pytree
from ..._jax.control import when
from ..._linalg.vectors import Point, Vector
from ..inclusion import Inclusion
from ..jacobian_maps import JacobianMaps
from .equilibration import equilibrate, inverse

LEAST_CURVATURE = 1e-3  # as a share of the scale's own, for a variable that J spares


class Scaling(Pytree):
    """In the variables x / ``scale`` the Jacobian's rows have size 1, and the data ``size``."""

    scale: Vector
    size: Array
    force: Vector  # |q|
    offset: Vector  # c(x) − Ax
    reach: Vector  # |A| scale: how far each constraint moves when every variable moves by its scale
    price: Vector  # the scale of the multipliers
    curvature: Vector  # a diagonal that bounds J
    coupling: Vector  # a diagonal that bounds AᵀΓA, for the dual steps Γ = price / reach
    tightness: tuple[Array, Array]  # the shares of these bounds that J and A use, by one probe


def measure(
    inclusion: Inclusion, point: Point, start: Point, earlier: Scaling | None = None
) -> Scaling:
    """Find the units of the game's linear model at a point, with the help of earlier ones."""
    model = JacobianMaps(inclusion, inclusion.zero() if inclusion.affine else point)
    (lower, upper), force = inclusion.bounds(), abs(model.q)
    # Near a solution some forces vanish, and no longer tell their variables' units.
    hint = force.maximum(0.1 * earlier.size / earlier.scale) if earlier else force
    scale = equilibrate(model, upper - lower, hint, point.primal)
    scale = scale.map(
        lambda s, old: positive_or(s, old), earlier.scale if earlier else scale.full(1)
    )
    least_share = scale.full(LEAST_CURVATURE)
    if earlier:
        # Where F flattens, a growing scale would throw x ever farther past the solution.
        step = (3 * abs(point.primal) / force).map(
            lambda s: jnp.sqrt(jnp.where(s >= 0, s, jnp.inf))
        )
        most = step.maximum(earlier.scale)
        least_share = scale.map(lambda s, most: jnp.where(s > most, 1.0, LEAST_CURVATURE), most)
        scale = scale.minimum(most)
    weight = 1 / scale

    row_sums, reach = model.abs_J(scale).map(finite_or), model.abs_A(scale)
    # One balancing step gives each row the price at which its variables' shares add up to 1.
    price = inverse(model.abs_A(scale * scale * model.abs_At(inverse(reach))))
    curvature, coupling = (
        row_sums.maximum(least_share * weight) * weight,
        model.abs_At(price) * weight,
    )
    moved = Point(model.J(scale), model.A(scale))
    signed = (moved.primal - 0.999 * row_sums).any(lambda d: d < 0)
    mixed = (abs(moved.dual) - 0.999 * reach).any(lambda d: d < 0)

    def probed(_: tuple[Array, Array]) -> tuple[Array, Array]:
        return (
            _ratio(moved.primal, 1 / curvature, scale, curvature),
            _ratio(moved.dual, price * inverse(reach), scale, coupling),
        )

    tightness = when(signed | mixed, probed, (jnp.ones((), point.dtype),) * 2)

    units = Point(weight, inverse(price))
    steps = inclusion.tie(Point(scale * scale, (price / reach).map(lambda s: positive_or(s, 1))))
    size = (inclusion.backward(steps * Point(-model.q, model.offset), steps) * units).peak()
    # Where the origin solves the game its data has no size, and the start supplies one.
    if not inclusion.affine:
        size = jnp.maximum(size, (size > 0) * point.eps**0.5 * (start * units).peak())
    size = when(size == 0, lambda _: (start * units).peak(), size)

    # A row that no variable moves, or a curved one near its minimum, takes units from its bound.
    unit = model.row_bounds / size
    flat = reach.map(lambda r, u: r <= (0 if inclusion.affine_constraints else 0.01 * u), unit)
    unit = unit.map(lambda part: positive_or(part, 1))
    reach, price = flat.map(jnp.where, unit, reach), flat.map(jnp.where, 1 / unit, price)
    return Scaling(scale, size, force, model.offset, reach, price, curvature, coupling, tightness)


def _ratio(image: Vector, image_weights: Vector, source: Vector, weights: Vector) -> Array:
    above, below = (image * image * image_weights).sum(), (source * source * weights).sum()
    return jnp.sqrt(finite_or(above / below, 1)).astype(source.parts[0].dtype)
