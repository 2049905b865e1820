"""A scale for each variable, at which the rows of the pseudogradient's Jacobian have size 1."""

import jax.numpy as jnp
from jax import Array, lax

from ..._base.arrays import finite_or, positive_or
from ..._jax.control import when
from ..._linalg.vectors import Vector
from ..jacobian_maps import JacobianMaps

MOST_ROUNDS = 20
SLACK = 10.0  # how far a variable may range beyond the length that its constraints suggest
# How much more freely than the rest a variable may move, if it has a cost and if it has none.
MOBILITY, COSTLESS_MOBILITY = 2.0, 25.0


def equilibrate(model: JacobianMaps, width: Vector, force: Vector, x: Vector) -> Vector:
    """Find the scale. ``force`` is the size of each gradient, from which the search sets out.

    Where a cost is linear or nearly so, J says little about a variable's scale. A second pass then
    lets the constraints speak.
    """
    unbounded = width.any(jnp.isinf)
    width = width.map(lambda w: positive_or(w, jnp.inf))  # a fixed variable's box has no size
    slope = abs(model.q) / width
    scale = _sinkhorn(model, _seed(width, force), slope)

    def again(scale: Vector) -> Vector:
        slope = _constrained_slope(model, scale, width, x)
        seed = (inverse(scale * scale) + slope).map(lambda d: finite_or(lax.rsqrt(d)))
        return _sinkhorn(model, seed, slope)

    linear = (scale * scale * slope).map(lambda share, s: (share > 0.9) | (s == 0), scale)
    return when(unbounded | linear.any(jnp.asarray), again, scale)


def inverse(vector: Vector) -> Vector:
    """1 / vector, with 0 for 0."""
    return vector.map(lambda part: finite_or(1 / part))


def _seed(width: Vector, force: Vector) -> Vector:
    """A first length for each variable, from its bounds and its gradient; 0 if it has neither."""
    ease = inverse(width * force)
    work = positive_or(ease.map(jnp.sign).sum() / ease.sum(), 1)  # a mean that huge boxes spare
    return width.minimum(work / force).map(finite_or)


def _sinkhorn(model: JacobianMaps, seed: Vector, slope: Vector) -> Vector:
    """Sinkhorn's iteration for s·(|J|s + slope·s) = 1. s is 0 where the equation is empty.

    Zero-sum games may have no solution: one side's scale then grows at a steady rate while the
    other's shrinks. So the iteration also ends when its changes stop changing.
    """

    def balance(carry: tuple) -> tuple:
        scale, last, _, rounds = carry
        # A variable with no seed takes one from its neighbours, or in one round an arbitrary one.
        scale = scale.map(lambda s: jnp.where((s == 0) & (rounds == 2), 1, s))
        row_sums = model.abs_J(scale) + slope * scale
        change = scale.map(lambda s, p: finite_or(lax.rsqrt(p * jnp.where(s > 0, s, p))), row_sums)
        new = scale.map(lambda s, c: jnp.where(s > 0, s * c, c), change)
        moving = change.map(
            lambda c, old: ~(_near(c, 1) | _near(c, old)) | ((c == 0) & (rounds < 2)), last
        )
        return new, change, moving.any(jnp.asarray), rounds + 1

    start = (seed, seed.full(1), jnp.asarray(True), jnp.asarray(0))
    return lax.while_loop(lambda c: c[2] & (c[3] < MOST_ROUNDS), balance, start)[0]


def _near(value: Array, other: Array | float) -> Array:
    return (value >= 0.7 * other) & (value <= 1.4 * other)


def _constrained_slope(model: JacobianMaps, scale: Vector, width: Vector, x: Vector) -> Vector:
    """The force on each variable over its range, where constraints supply both if need be."""
    force = abs(model.q)
    work = scale * force
    logs = work.map(lambda w: finite_or(jnp.log(w)))
    typical = finite_or(jnp.exp(logs.sum() / work.map(jnp.sign).sum()))
    lengths = width.minimum(typical * scale.minimum((typical / force).map(finite_or, scale)))
    implied = SLACK / model.abs_At(inverse(model.row_bounds + model.abs_A(lengths)))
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
