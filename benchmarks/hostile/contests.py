"""Tullock contests: each player wins its prize with the probability x_i / Σx, and pays for x_i.

The equilibrium is unique. The prices of effort are set to plant it.
"""

from functools import partial

import numpy as np

import jaxgne as gne

from .family import Family, decades, far_bounds

PLAYERS = 4


def draw(rng, count, huge=False):
    shape = (count, PLAYERS)
    unit = decades(rng, -3, 3, (count, 1)) * np.ones(shape)
    lower = unit * decades(rng, -9, -3, (count, 1))  # the chances are undefined at 0
    quits = (rng.random(shape) < 0.3) & (np.arange(PLAYERS) >= 2)
    x = np.where(quits, lower, unit * rng.uniform(0.5, 1.5, shape))
    total, prize = x.sum(-1, keepdims=True), decades(rng, -2, 4, shape)
    return {
        "prize": prize,
        "price": prize * (total - x) / total**2 * (1 + quits * rng.uniform(0.2, 2, shape)),
        "lower": lower,
        "upper": far_bounds(rng, unit * decades(rng, 0.5, 3, shape), huge),
        "answer": x,
        "size": np.maximum(x, unit),
    }


def cost(player, x, p):
    return p["price"][player] * x[player] - p["prize"][player] * x[player] / x.sum()


COSTS = [partial(cost, player) for player in range(PLAYERS)]


def game(data):
    params = {name: data[name] for name in ("prize", "price")}
    return gne.Game(COSTS, [1] * PLAYERS, params, gne.Box(data["lower"], data["upper"]))


FAMILIES = [
    Family("contest", draw, game, monotone=False),
    Family("contest-huge", partial(draw, huge=True), game, monotone=False),
]
