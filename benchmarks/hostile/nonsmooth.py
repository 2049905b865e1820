"""Costs with ties, kinks and jumps, either-or constraints, and saddles on a line of symmetry.

Two players each have two variables. Many of these games have no equilibrium that a gradient could
show, so honest failures are common. The error is the steepest rate at which a player lowers its
real cost, by a short feasible move in any of many directions. It is 0 at a local best response.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np

import jaxgne as gne

from .family import Family, decades

ANGLES = np.linspace(0, 2 * np.pi, 48, endpoint=False)
DIRECTIONS = np.c_[np.cos(ANGLES), np.sin(ANGLES)].round(12)
SHORT, CURVED = 1e-7, 1e-3  # moves that show a kink or a jump, and those that show a saddle


def descent_rate(cost, admit, distance, data, x, multipliers):
    """``cost(own, other, p, xp)`` is in units of money, and ``admit`` makes a move feasible."""
    x, rates = x.reshape(-1, 2, 2), []
    # A move of a few rounding errors would count the last bit of x as a descent.
    distance = max(distance, 1000 * float(jnp.finfo(jnp.result_type(float)).eps))
    for player in (0, 1):
        p = {name: value[:, player, None] for name, value in data.items() if name != "init"}
        own, other = x[:, player, None], x[:, 1 - player, None]
        here, moved = admit(own, other, p), admit(own + distance * DIRECTIONS, other, p)
        gains = cost(here, other, p, np) - cost(moved, other, p, np)
        rates += [gains.max(-1) / distance, abs(here - own).max((1, 2))]
    return np.max(rates, axis=0)


def game_of(cost, local, rows=None):
    def of_player(function, player, x, data):
        p = {name: value[player] for name, value in data.items()}
        return p["money"] * function(*x.reshape(2, 2)[:: 1 - 2 * player], p, jnp)

    costs = [partial(of_player, cost, player) for player in (0, 1)]
    own = [gne.Inequality(partial(of_player, rows, i), players=[i]) for i in (0, 1) if rows]

    def game(data):
        params = {name: value for name, value in data.items() if name != "init"}
        return gne.Game(costs, [2, 2], params, local, own)

    return game


def family(name, draw, cost, local, admit, rows=None, distance=SHORT):
    error = partial(descent_rate, cost, admit, distance)
    return Family(name, draw, game_of(cost, local, rows), error, monotone=False)


def sometimes(rng, share, values):
    return (rng.random(values.shape) < share) * values


def targets(rng, count, low=-0.5, high=1.5):
    """Half of the players treat their two variables alike, and half of the games are uncoupled."""
    target = rng.uniform(low, high, (count, 2, 2))
    target[..., 1] = np.where(rng.random((count, 2)) < 0.5, target[..., 0], target[..., 1])
    coupling = sometimes(rng, 0.5, rng.uniform(-0.3, 0.3, (count, 1))).repeat(2, axis=1)
    return {"target": target, "coupling": coupling, "money": decades(rng, -2, 2, (count, 2))}


def smooth_cost(own, other, p, xp):
    return xp.sum((own - p["target"]) ** 2, -1) + p["coupling"] * xp.sum(own * other, -1)


def in_unit_box(own, other, p):
    return np.clip(own, 0, 1)


def kinks(rng, count):
    """Weights of either sign. Some tariffs begin exactly at the smooth cost's minimum."""
    data, weights = targets(rng, count), sometimes(rng, 0.4, rng.uniform(-1, 1, (4, count, 2)))
    knot = np.where(rng.random((count, 2)) < 0.3, data["target"][..., 0], rng.random((count, 2)))
    return data | dict(zip(("most", "least", "spread", "tariff"), weights, strict=True), knot=knot)


def kinked_cost(own, other, p, xp):
    ties = p["most"] * xp.max(own, -1) + p["least"] * xp.minimum(own[..., 0], other[..., 0])
    spread = p["spread"] * xp.abs(own[..., 0] - own[..., 1])
    tariff = p["tariff"] * xp.clip(own[..., 0] - p["knot"], 0, None)
    return smooth_cost(own, other, p, xp) + ties + spread + tariff


def jumps(rng, count):
    """A prize for the lower bid, a fee or a grant for entry, and a rebate in steps."""
    data, weights = targets(rng, count), sometimes(rng, 0.4, rng.uniform(-1, 1, (3, count, 2)))
    is_symmetric = rng.random((count, 1, 1)) < 0.5
    data["target"] = np.where(is_symmetric, data["target"][:, :1], data["target"])
    return data | dict(zip(("prize", "fee", "rebate"), weights, strict=True))


def jumping_cost(own, other, p, xp):
    prize = p["prize"] * (1 + xp.sign(other[..., 0] - own[..., 0])) / 2
    fee, rebate = xp.where(own[..., 1] > 0, p["fee"], 0), p["rebate"] * xp.floor(2 * own[..., 0])
    return smooth_cost(own, other, p, xp) - prize + fee - rebate


def either_or(rng, count):
    """A battery that may buy or sell, but not both. Some wish for exactly none of one."""
    data = targets(rng, count)
    return data | {"target": sometimes(rng, 0.7, data["target"])}


def both(own, other, p, xp):
    return own[:1] * own[1:]


def on_an_axis(own, other, p):
    own = np.maximum(own, 0)
    return own * (np.arange(2) == own.argmax(-1)[..., None])


def obstacles(rng, count):
    """Each heads for a target behind a disc. Most start on the line through its centre."""
    heading = np.pi / 2 * rng.integers(0, 4, (count, 2))
    heading += sometimes(rng, 0.3, rng.uniform(0, 1, (count, 2)))
    ahead = np.stack([np.cos(heading), np.sin(heading)], -1)
    start = -rng.uniform(1, 2, (count, 2, 1)) * ahead
    start += sometimes(rng, 0.2, np.ones((count, 2, 1))) * rng.uniform(-0.1, 0.1, start.shape)
    target = rng.uniform(0.2, 2, (count, 2, 1)) * ahead
    data = targets(rng, count) | {"target": target, "init": start.reshape(count, 4)}
    return data | {"coupling": data["coupling"] / 3}


def overlap(own, other, p, xp):
    return 1 - xp.sum(own**2, keepdims=True)


def outside_disc(own, other, p):
    return own / np.minimum(np.linalg.norm(own, axis=-1, keepdims=True), 1)


FAMILIES = [
    family("kinks", kinks, kinked_cost, gne.Box(0, 1), in_unit_box),
    family("jumps", jumps, jumping_cost, gne.Box(0, 1), in_unit_box),
    family("either-or", either_or, smooth_cost, gne.Box(0), on_an_axis, both),
    family("obstacles", obstacles, smooth_cost, None, outside_disc, overlap, CURVED),
]
