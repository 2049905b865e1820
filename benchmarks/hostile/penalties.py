"""Players with targets of their own, and a large common penalty on missing a total."""

from functools import partial

import numpy as np

import jaxgne as gne

from .family import Family, decades

PLAYERS = 3


def draw(low, high, rng, count):
    """Penalties between 10^low and 10^high."""
    unit, penalty = decades(rng, -2, 2, (count, 1)), decades(rng, low, high, (count, 1))
    x = unit * rng.uniform(1, 6, (count, PLAYERS))
    shift = unit * rng.uniform(-3, 3, (count, 1))
    return {
        "target": x + shift,
        "penalty": penalty[:, 0],
        "total": x.sum(-1) - (shift / penalty)[:, 0],
        "answer": x,
        "size": np.abs(x),
    }


def cost(player, x, p):
    return (x[player] - p["target"][player]) ** 2 + p["penalty"] * (x.sum() - p["total"]) ** 2


COSTS = [partial(cost, player) for player in range(PLAYERS)]


def game(data):
    params = {name: data[name] for name in ("target", "penalty", "total")}
    return gne.Game(COSTS, [1] * PLAYERS, params)


FAMILIES = [
    Family("penalty", partial(draw, 1, 6), game),
    Family("penalty-large", partial(draw, 6, 10), game, share=0.5),
]
