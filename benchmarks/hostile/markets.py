"""Cournot markets under a shared limit, with logarithms, powers, BPR delays or softplus costs.

Firm i pays x_i (linear_i + slope Σx) + weight_i scale_i curve(x_i / scale_i). The curves are
strictly convex, so the games are strictly monotone. The linear terms are set to plant the answer.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgne as gne

from .family import Family, decades, far_bounds, with_poor_start

FIRMS = 4
PARAMS = ("linear", "slope", "weight", "scale", "power")


class Curve(NamedTuple):
    value: Callable  # of (u, power), in JAX
    derivative: Callable  # in NumPy
    powers: tuple = (1, 1)  # their range
    reaches_zero: bool = True  # whether a firm can be best off at 0


LOG = Curve(lambda u, _: -jnp.log(u), lambda u, _: -1 / u, reaches_zero=False)
LOG1P = Curve(lambda u, _: -jnp.log1p(u), lambda u, _: -1 / (1 + u))
POWER = Curve(lambda u, p: u**p / p, lambda u, p: u ** (p - 1), (1.3, 3))
ISOELASTIC = Curve(lambda u, p: u**-p / p, lambda u, p: -(u ** (-p - 1)), (0.2, 2), False)
BPR = Curve(lambda u, p: u * (1 + 0.15 * u**p), lambda u, p: 1 + 0.15 * (p + 1) * u**p, (3, 5))
SOFTPLUS = Curve(
    lambda u, p: jax.nn.softplus(p * (u - 1)),
    lambda u, p: p / (1 + np.exp(p * (1 - u))),
    (1, 3),
)


def draw(curve, rng, count, huge=False, spread=0.5):
    """Markets whose firms are up to ``spread`` decades smaller than the first.

    The first firm is never at a bound, so it takes up the slack of the limit, and no small firm's
    output is a difference of large numbers.
    """
    shape, one = (count, FIRMS), (count, 1)
    follower = np.arange(FIRMS) > 0
    scale = decades(rng, -2, 3, one) * decades(rng, -spread, 0, shape) ** follower
    price = decades(rng, -2, 3, one)
    weight, power = price * rng.uniform(1, 3, shape), rng.uniform(*curve.powers, shape)
    side = rng.choice([-1 * curve.reaches_zero, 0, 1], shape, p=[0.15, 0.7, 0.15]) * follower
    x = scale * rng.uniform(0.7, 1.8, shape) * (side >= 0)
    total = x.sum(-1, keepdims=True)
    slope = price * rng.uniform(0, 0.5, one) / total
    binds = rng.random(one) < 0.6
    multiplier = binds * price * rng.uniform(0.2, 1, one)
    marginal = weight * curve.derivative(x / scale, power) + slope * (total + x) + multiplier
    limit = np.where(binds, total, far_bounds(rng, total * rng.uniform(1.2, 3, one), huge))
    return {
        "linear": -marginal - side * price * rng.uniform(0.2, 1, shape),
        "slope": slope[:, 0],
        "weight": weight,
        "scale": scale,
        "power": power,
        "lower": np.zeros(shape),
        "upper": np.where(side > 0, x, far_bounds(rng, scale * rng.uniform(3, 30, shape), huge)),
        "limit": limit,
        "answer": x,
        "size": np.maximum(x, scale),
    }


def cost(value, firm, x, p):
    own = p["scale"][firm] * value(x[firm] / p["scale"][firm], p["power"][firm])
    return x[firm] * (p["linear"][firm] + p["slope"] * x.sum()) + p["weight"][firm] * own


@cache
def costs(values):
    return [partial(cost, value, firm) for firm, value in enumerate(values)]


def game(values, data):
    """The market in which firm i has the curve ``values[i]``."""
    return gne.Game(
        costs(values),
        [1] * FIRMS,
        {name: data[name] for name in PARAMS},
        gne.Box(data["lower"], data["upper"]),
        [gne.LinearInequality(np.ones((1, FIRMS), data["limit"].dtype), data["limit"])],
    )


def family(name, curve, poor_start=False, **options):
    markets = partial(draw, curve, **options)
    markets = with_poor_start(markets) if poor_start else markets
    return Family(name, markets, partial(game, (curve.value,) * FIRMS))


FAMILIES = [
    family("log", LOG),
    family("log-huge", LOG, huge=True),
    family("log-sizes", LOG, spread=8),
    family("power", POWER),
    family("power-huge", POWER, huge=True),
    family("power-sizes", POWER, spread=8),
    family("power-starts", POWER, poor_start=True),
    family("isoelastic", ISOELASTIC),
    family("isoelastic-starts", ISOELASTIC, poor_start=True),
    family("bpr", BPR),
    family("bpr-huge", BPR, huge=True),
    family("softplus", SOFTPLUS),
    family("softplus-huge", SOFTPLUS, huge=True),
]
