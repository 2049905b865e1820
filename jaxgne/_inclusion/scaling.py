"""A game's natural units, read from the magnitudes of its data and of its Jacobian.

Every quantity here changes with the user's units as the thing it measures does. The steps and
the residual built on them therefore do not depend on those units. A scale is a change of
variables, never of one player's cost, so it cannot change the equilibrium.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.pytree import Pytree, select
from .._base.vectors import Point, Vector, finite_or, positive_or
from .inclusion import Inclusion, each
from .linearization import Linearization

MOST_ROUNDS = 20
SLACK = 10.0  # how far a variable may range beyond the length that its constraints suggest
# How much more freely than the rest a variable may move, if it has a cost and if it has none.
MOBILITY, COSTLESS_MOBILITY = 2.0, 25.0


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
    signed: Array  # whether J has a negative entry


def measure(
    inclusion: Inclusion, point: Point, start: Point, earlier: Scaling | None = None
) -> Scaling:
    """Find the units of the game's linear model at a point, with the help of earlier ones."""
    model = Linearization(inclusion, inclusion.zero() if inclusion.affine else point)
    lower, upper = inclusion.bounds()
    width, force = (upper - lower).map(lambda w: positive_or(w, jnp.inf)), abs(model.q)
    # Near a solution some forces vanish, and no longer tell their variables' units.
    seed = _seed(width, force.maximum(0.1 * earlier.size / earlier.scale) if earlier else force)
    scale, curvature = _primal_scale(inclusion, model, seed, width, point.primal)
    reach = model.abs_A(scale)
    # One balancing step gives each row the price at which its variables' shares add up to 1.
    shares = scale * model.abs_At(_inverse(reach))
    price = _inverse(model.abs_A(scale * shares))
    coupling = model.abs_At(price) / scale
    size = _size(inclusion, model, scale, reach, price)
    # Where the origin solves the game its data has no size, and the start supplies one.
    spare = (start * Point(1 / scale, _inverse(price))).peak()
    least = 0 if inclusion.affine else spare * point.eps**0.5
    size = jnp.where(size > 0, jnp.maximum(size, least), spare)
    # A row that no variable moves, or a curved one near its minimum, takes units from its bound.
    unit = _row_bounds(inclusion, model) / size
    flat = reach.map(lambda r, u: r <= (0 if inclusion.affine_constraints else 0.01 * u), unit)
    unit = unit.map(lambda part: positive_or(part, 1))
    reach, price = flat.map(jnp.where, unit, reach), flat.map(jnp.where, 1 / unit, price)

    pull = model.J(scale)
    signed = (pull - 0.999 * model.abs_J(scale)).any(lambda gap: gap < 0)
    curvature = curvature.maximum(1e-3 / (scale * scale))
    moved = model.A(scale)
    tightness = (
        _ratio(pull, 1 / curvature, scale, curvature),
        _ratio(moved, price / reach, scale, coupling),
    )
    return Scaling(
        scale, size, force, model.offset, reach, price, curvature, coupling, tightness, signed
    )


def _inverse(vector: Vector) -> Vector:
    return vector.map(lambda part: positive_or(1 / part, 0))


def _row_bounds(inclusion: Inclusion, model: Linearization) -> Vector:
    return each(inclusion.duals, lambda dual, c: dual._distance(c), model.offset)


def _ratio(image: Vector, image_weights: Vector, source: Vector, weights: Vector) -> Array:
    above, below = (image * image * image_weights).sum(), (source * source * weights).sum()
    return jnp.sqrt(finite_or(above / below, 1)).astype(source.parts[0].dtype)


def _seed(width: Vector, force: Vector) -> Vector:
    """A first length for each variable, from its bounds and its gradient; 0 if it has neither."""
    ease = _inverse(width * force)
    work = positive_or(ease.map(jnp.sign).sum() / ease.sum(), 1)  # a mean that huge boxes spare
    return width.minimum(work / force).map(finite_or)


def _primal_scale(
    inclusion: Inclusion, model: Linearization, seed: Vector, width: Vector, x: Vector
) -> tuple[Vector, Vector]:
    """The variables' scale, and the diagonal that bounds J.

    Where a cost is linear or nearly so, J says little about a variable's scale. A second pass
    then lets the constraints speak.
    """

    def refine(carry: tuple) -> tuple:
        scale, _, slope, _, passes = carry
        scale, curvature = _equilibrate(model, scale, slope)
        unsure = (curvature * scale * scale).map(lambda s, w: (s < 0.1) | jnp.isinf(w), width)
        again = (passes == 0) & unsure.any(jnp.asarray)
        slope = when(again, lambda _: _constrained_slope(inclusion, model, scale, width, x), slope)
        return select(again, _merged(scale, slope), scale), curvature, slope, again, passes + 1

    start = (seed, seed, abs(model.q) / width, jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(lambda carry: carry[3] & (carry[4] < 2), refine, start)[:2]


def _merged(scale: Vector, slope: Vector) -> Vector:
    return scale.map(
        lambda s, d: positive_or(lax.rsqrt(jnp.maximum(positive_or(s**-2, 0), d)), 0), slope
    )


def _equilibrate(model: Linearization, seed: Vector, slope: Vector) -> tuple[Vector, Vector]:
    """Sinkhorn's iteration for s·(|J|s + slope·s) = 1.

    Returns s, which is 0 where the equation is empty, and the diagonal |J|s / s. Zero-sum games
    may have no solution: one side's scale then grows at a steady rate while the other's shrinks.
    So the iteration also ends when its changes stop changing.
    """

    def balance(carry: tuple) -> tuple:
        scale, curvature, change, _, rounds = carry
        # A variable with no seed takes one from its neighbours, or at last an arbitrary one.
        scale = scale.map(lambda s: jnp.where((s == 0) & (rounds >= 2), 1, s))
        pull = model.abs_J(scale)
        curvature = (pull / scale).map(finite_or)
        new = scale.map(
            lambda s, p, d: jnp.where(s > 0, positive_or(lax.rsqrt(d), s), positive_or(1 / p, 0)),
            pull,
            curvature + slope,
        )
        moving = (new / scale).map(
            lambda now, old: ~(_near_one(now) | _near_one(now / old)), change
        )
        return new, curvature, new / scale, moving.any(jnp.asarray), rounds + 1

    start = (seed, seed.full(0), seed.full(1), jnp.asarray(True), jnp.asarray(0))
    scale, curvature, *_ = lax.while_loop(lambda c: c[3] & (c[4] < MOST_ROUNDS), balance, start)
    return scale * (curvature + slope).map(jnp.sign), curvature


def _near_one(ratio: Array) -> Array:
    return (ratio > 0.7) & (ratio < 1.4)


def _constrained_slope(
    inclusion: Inclusion, model: Linearization, scale: Vector, width: Vector, x: Vector
) -> Vector:
    """The force on each variable over its range, where constraints supply both if need be."""
    force = abs(model.q)
    work = scale * force
    logs = work.map(lambda w: finite_or(jnp.log(w)))
    typical = finite_or(jnp.exp(logs.sum() / work.map(jnp.sign).sum()))
    lengths = width.minimum(typical * scale.minimum((typical / force).map(finite_or, scale)))
    rows = _row_bounds(inclusion, model)
    implied = SLACK / model.abs_At(_inverse(rows + model.abs_A(lengths)))
    # A variable that neither J nor any constraint sees has only its box or the start to go by.
    unseen = width.map(lambda w, x: positive_or(w, positive_or(jnp.abs(x), 1)), x)
    implied = implied.map(
        lambda a, u, s: positive_or(a, jnp.where(s > 0, jnp.inf, u)), unseen, scale
    )
    room = width.map(positive_or, implied)
    typical = positive_or(typical, positive_or(jnp.sqrt((force * room).map(finite_or).peak()), 1))
    mobility = (scale + force).map(lambda cost: jnp.where(cost > 0, MOBILITY, COSTLESS_MOBILITY))
    pressure = typical / (mobility * implied)
    return force / room + pressure * pressure


def _size(
    inclusion: Inclusion, model: Linearization, scale: Vector, reach: Vector, price: Vector
) -> Array:
    """The length of one scaled step of the linear model from the origin."""
    steps = inclusion.tie(Point(scale * scale, (price / reach).map(lambda s: positive_or(s, 1))))
    step = inclusion.backward(steps * Point(-model.q, model.offset), steps)
    return (step * Point(1 / scale, _inverse(price))).peak()
