"""Jacobians of equilibria, forward and reverse, against closed forms.

Each family's data has ``theta``, the numbers to differentiate in, their sizes ``theta_size``, and
the true ``jacobian``. No planted answer is degenerate, so every Jacobian exists. Entries are
measured in the sizes of their variable and their parameter, and then relative to the largest in
their row if that exceeds 1. A Jacobian is wrong if any finite entry is off by more than
``THRESHOLD``.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxgne as gne

from . import markets, pricing
from .family import HUGE, Family, cast, decades, far_bounds

# A derivative inherits the error in x, times the rate at which it changes with x.
THRESHOLD = {"float64": 1e-5, "float32": 3e-2}
MODES = ("forward", "reverse")


class Checks(NamedTuple):
    """An entry for each game and mode."""

    solved: np.ndarray
    error: np.ndarray  # of the finite entries
    right: np.ndarray
    wrong: np.ndarray


def check(family, count, dtype=np.float64):
    """Differentiate the family's first ``count`` games in both modes."""
    data = family.data(count)
    solved, found = _jacobians(family.game, cast(data, dtype))
    assert found.dtype == dtype, f"{family.name} was differentiated in {found.dtype}"
    units = (data["theta_size"][:, None] / data["size"][..., None])[:, None]
    true, found = data["jacobian"][:, None] * units, np.asarray(found) * units
    errors = np.abs(found - true) / np.maximum(1, np.abs(true).max(-1, keepdims=True))
    error = np.where(np.isfinite(found), errors, 0).max((-2, -1))
    wrong = error > THRESHOLD[np.dtype(dtype).name]
    solved = np.broadcast_to(np.asarray(solved)[:, None], error.shape)
    return Checks(solved, error, np.isfinite(found).all((-2, -1)) & ~wrong, wrong)


@partial(jax.jit, static_argnums=0)
def _jacobians(game, data):
    """Both modes come from one linearisation, so that the solver is compiled once."""

    def one(data):
        def equilibrium(theta):
            sol = gne.solve(game(data | {"theta": theta}), init=data.get("init"))
            return sol.x, sol.success

        theta = data["theta"]
        x, push, solved = jax.linearize(equilibrium, theta, has_aux=True)
        forward = jax.vmap(push, out_axes=1)(jnp.eye(len(theta), dtype=x.dtype))
        (reverse,) = jax.vmap(jax.linear_transpose(push, theta))(jnp.eye(len(x), dtype=x.dtype))
        return solved, jnp.stack([forward, reverse])

    return lax.map(one, data)


def _posed(data, theta, theta_size, jacobian):
    return data | {"theta": theta, "theta_size": theta_size, "jacobian": jacobian}


def market(rng, count, **options):
    """A market with log(1 + x) utilities, in its weights and its limit."""
    data, n = markets.draw(markets.LOG1P, rng, count, **options), markets.FIRMS
    x, scale, weight = data["answer"], data["scale"], data["weight"]
    total, slope = x.sum(-1, keepdims=True), data["slope"][:, None]
    free, binds = (x > 0) & (x < data["upper"]), data["limit"] == total
    # A free firm moves by compliance · (its own change in utility − the change in a common price).
    compliance = free / (slope + weight * scale / (scale + x) ** 2)
    own = np.eye(n, n + 1) * (scale / (scale + x))[..., None]
    supply, all_firms = (compliance[..., None] * own).sum(1), compliance.sum(-1, keepdims=True)
    limited = (supply - np.eye(n + 1)[n]) / all_firms
    price = np.where(binds, limited, slope * supply / (1 + slope * all_firms))
    jacobian = compliance[..., None] * (own - price[:, None])
    return _posed(data, np.hstack([weight, data["limit"]]), np.hstack([weight, total]), jacobian)


def market_game(data):
    varied = {"weight": data["theta"][:-1], "limit": data["theta"][-1:]}
    return markets.game((markets.LOG1P.value,) * markets.FIRMS, data | varied)


def logit(rng, count, **options):
    """Logit prices in the unit costs, from the condition price − cost = 1 / (weight (1 − s))."""
    data, eye = pricing.draw(rng, count, **options), np.eye(pricing.FIRMS)
    appeal = np.exp(data["quality"] - data["price_weight"][:, None] * data["answer"])
    s = appeal / (1 + appeal.sum(-1, keepdims=True))
    jacobian = np.linalg.inv(eye + (s / (1 - s) ** 2)[..., None] * (eye - s[:, None]))
    return _posed(data, data["unit_cost"], data["answer"], jacobian)


def logit_game(data):
    return pricing.game(data | {"unit_cost": data["theta"]})


def parallel_rows(rng, count):
    """The rows (1, 1) and (1, 1 + gap) both bind. Powers of two keep the data exact in float32."""
    A = np.ones((count, 2, 2))
    A[:, 1, 1] += 2.0 ** -rng.integers(2, 21, count)
    unit = 2.0 ** rng.integers(-8, 9, (count, 1))
    x, multipliers = unit * 2.0 ** rng.integers(-1, 2, (2, count, 2))
    b, target = np.einsum("gij,gj->gi", A, x), x + np.einsum("gij,gi->gj", A, multipliers)
    jacobian = np.concatenate([np.zeros_like(A), np.linalg.inv(A)], -1)
    theta = np.hstack([target, b])
    data = {"A": A, "bound": np.full(count, np.inf), "answer": x, "size": x}
    return _posed(data, theta, theta, jacobian)


def unequal_limits(rng, count):
    """A large and a small player, each with a limit that binds or is only just slack."""
    shape = (count, 2)
    b = decades(rng, -1, 1, (count, 1)) * decades(rng, 0, 8, shape) ** np.array([1, 0])
    binds = rng.random(shape) < 0.5
    target = b * (1 + np.where(binds, 1, -1) * rng.uniform(0.05, 0.5, shape))
    x, eye = np.minimum(target, b), np.eye(2)
    jacobian = np.concatenate([eye * ~binds[..., None], eye * binds[..., None]], -1)
    data = {"A": np.tile(eye, (count, 1, 1)), "bound": rng.choice([np.inf, *HUGE], count)}
    theta = np.hstack([target, b])
    return _posed(data | {"answer": x, "size": x}, theta, theta, jacobian)


TARGET_COSTS = [lambda x, target, i=i: (x[i] - target[i]) ** 2 / 2 for i in range(2)]


def target_game(data):
    box = gne.Box(-data["bound"], data["bound"])
    rows = gne.LinearInequality(data["A"], data["theta"][2:])
    return gne.Game(TARGET_COSTS, [1, 1], data["theta"][:2], box, [rows])


def price_takers(rng, count):
    """Firms with the costs x_i² / (2 k_i) take the price a − slope Σx as given. theta is (a, k)."""
    a, k = decades(rng, -1, 2, (count, 1)), decades(rng, -1, 1, (count, 2))
    slope = rng.uniform(0.2, 3, (count, 1)) / k.sum(-1, keepdims=True)
    damping = 1 / (1 + slope * k.sum(-1, keepdims=True))
    price = a * damping
    price_change = damping * np.hstack([np.ones_like(a), -slope * price, -slope * price])
    jacobian = k[..., None] * price_change[:, None] + price[..., None] * np.eye(2, 3, 1)
    x, theta = k * price, np.hstack([a, k])
    data = {"slope": slope[:, 0], "upper": far_bounds(rng, 10 * x, huge=False)}
    return _posed(data | {"answer": x, "size": x}, theta, theta, jacobian)


def taker_cost(firm, x, p):
    price = lax.stop_gradient(p["a"] - p["slope"] * x.sum())
    return x[firm] ** 2 / (2 * p["k"][firm]) - price * x[firm]


TAKER_COSTS = [partial(taker_cost, firm) for firm in range(2)]


def taker_game(data):
    params = {"a": data["theta"][0], "k": data["theta"][1:], "slope": data["slope"]}
    return gne.Game(TAKER_COSTS, [1, 1], params, gne.Box(0, data["upper"]))


FAMILIES = [
    Family("d-market", market, market_game),
    Family("d-market-huge", partial(market, huge=True), market_game),
    Family("d-market-sizes", partial(market, spread=8), market_game),
    Family("d-logit", logit, logit_game),
    Family("d-logit-huge", partial(logit, huge=True), logit_game),
    Family("d-parallel-rows", parallel_rows, target_game),
    Family("d-unequal-limits", unequal_limits, target_game),
    Family("d-price-takers", price_takers, taker_game),
]
