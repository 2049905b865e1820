"""A game's natural units, read from the magnitudes of its data and of its Jacobian.

Every quantity here changes with the user's units as the thing it measures does. The steps and
the residual built on them therefore do not depend on those units. A scale is a change of
variables, never of one player's cost, so it cannot change the equilibrium.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.pytree import Pytree
from .._base.vectors import Point, Vector, finite_or, positive_or
from .inclusion import Inclusion, each
from .linearization import Linearization

MOST_ROUNDS = 20
COSTLESS_MOBILITY = 3.0  # variables that no cost sees move this much more freely than the rest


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


def measure(inclusion: Inclusion, point: Point, earlier: Vector | None = None) -> Scaling:
    """Find the units of the game's linear model at a point, starting from an earlier scale."""
    model = Linearization(inclusion, inclusion.zero() if inclusion.affine else point)
    lower, upper = inclusion.bounds()
    width, force = (upper - lower).map(lambda w: positive_or(w, jnp.inf)), abs(model.q)
    seed = _seed(width, force) if earlier is None else earlier
    scale, curvature, priced = _equilibrate(model, seed, force / width)

    def unpriced(scale: Vector) -> Vector:
        return _scale_unpriced(inclusion, model, scale, priced, width, point.primal)

    scale = when(priced.any(jnp.logical_not), unpriced, scale)
    reach = model.abs_A(scale)
    # One balancing step gives each row the price at which its variables' shares add up to 1.
    shares = scale * model.abs_At(_inverse(reach))
    price = _inverse(model.abs_A(scale * shares))
    coupling = model.abs_At(price) / scale
    reach, price = (v.map(lambda part: positive_or(part, 1)) for v in (reach, price))
    curvature = curvature.maximum(1e-3 / (scale * scale))
    moved = model.A(scale)
    tightness = (
        _ratio(model.J(scale), 1 / curvature, scale, curvature),
        _ratio(moved, price / reach, scale, coupling),
    )
    size = _size(inclusion, model, scale, reach, price)
    return Scaling(
        scale, size, force, model.offset, reach, price, curvature, coupling, tightness
    )


def _inverse(vector: Vector) -> Vector:
    return vector.map(lambda part: positive_or(1 / part, 0))


def _ratio(image: Vector, image_weights: Vector, source: Vector, weights: Vector) -> Array:
    above, below = (image * image * image_weights).sum(), (source * source * weights).sum()
    return jnp.sqrt(finite_or(above / below, 1)).astype(source.parts[0].dtype)


def _seed(width: Vector, force: Vector) -> Vector:
    """A first length for each variable, from its bounds or its gradient; 0 if it has neither."""
    work = (width * force).map(finite_or)
    typical = positive_or(work.sum() / work.map(jnp.sign).sum(), 1)
    return width.map(lambda w, f: positive_or(w, positive_or(typical / f, 0)), force)


def _equilibrate(model: Linearization, seed: Vector, slope: Vector) -> tuple[Vector, ...]:
    """Sinkhorn's iteration for s·(|J|s + slope·s) = 1.

    Returns s, the diagonal |J|s / s, and a mask of the variables that have an equation at all.
    """

    def balance(carry: tuple) -> tuple:
        scale, _, _, rounds = carry
        # A variable with no seed takes one from its neighbours, or at last an arbitrary one.
        scale = scale.map(lambda s: jnp.where((s == 0) & (rounds >= 2), 1, s))
        pull = model.abs_J(scale)
        curvature = (pull / scale).map(finite_or)
        new = scale.map(
            lambda s, p, d: jnp.where(s > 0, positive_or(lax.rsqrt(d), s), positive_or(1 / p, 0)),
            pull,
            curvature + slope,
        )
        moving = (new / scale).any(lambda change: ~((change > 0.7) & (change < 1.4)))
        return new, curvature, moving, rounds + 1

    start = (seed, seed.full(0), jnp.asarray(True), jnp.asarray(0))
    scale, curvature, *_ = lax.while_loop(lambda c: c[2] & (c[3] < MOST_ROUNDS), balance, start)
    return scale, curvature, (curvature + slope).map(lambda d: d > 0)


def _scale_unpriced(
    inclusion: Inclusion, model: Linearization, scale: Vector, priced: Vector, width: Vector, x: Vector
) -> Vector:
    """Scales for variables with a constant gradient and no box, or with no cost at all."""
    force = abs(model.q)
    bound = each(inclusion.duals, lambda dual, c: dual._distance(c), model.offset)
    # A constraint's bound limits a variable much as a box would.
    length = _inverse(model.abs_At(_inverse(bound))).map(lambda a, b: positive_or(a, b), abs(x))
    length = length.map(lambda a: positive_or(a, 1))
    known = priced.map(
        lambda p, s, a, f: jnp.where(p, s, positive_or(jnp.sqrt(a / f), 0)), scale, length, force
    )
    reach = model.abs_A(known)
    size = jnp.maximum((known * force).peak(), (bound * _inverse(reach)).peak() * (force.peak() == 0))
    size = positive_or(size, 1)
    linked = _inverse(model.abs_At(_inverse(reach)))
    free = linked.maximum((width / size).map(finite_or)) * COSTLESS_MOBILITY
    return known.map(lambda k, f, a: positive_or(k, positive_or(f, a / size)), free, length)


def _size(
    inclusion: Inclusion, model: Linearization, scale: Vector, reach: Vector, price: Vector
) -> Array:
    """The length of one scaled step of the linear model from the origin."""
    steps = inclusion.tie(Point(scale * scale, price / reach))
    step = inclusion.backward(steps * Point(-model.q, model.offset), steps)
    return (step / Point(scale, price)).peak()
