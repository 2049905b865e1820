"""Firms that set prices under logit demand, which underflows where prices are high.

The equilibrium is unique. It is planted by its shares s, at which the markups are
1 / (price_weight (1 − s)).
"""

from functools import partial

import numpy as np

import jaxgne as gne
from fields import logit

from .family import Family, decades, far_bounds, with_poor_start

FIRMS = 3


def draw(rng, count, huge=False, spread=1):
    """Markets whose firms' appeals span ``spread`` decades."""
    shape = (count, FIRMS)
    appeal = decades(rng, 0.5 - spread, 0.5, shape)
    shares = appeal / (1 + appeal.sum(-1, keepdims=True))
    weight = decades(rng, -2, 2, (count, 1))
    unit_cost = rng.uniform(0.2, 8, shape) / weight
    prices = unit_cost + 1 / (weight * (1 - shares))
    return {
        "quality": np.log(appeal) + weight * prices,
        "unit_cost": unit_cost,
        "price_weight": weight[:, 0],
        "lower": np.zeros(shape),
        "upper": far_bounds(rng, prices * decades(rng, 0.3, 3, shape), huge),
        "answer": prices,
        "size": prices,
    }


def game(data):
    quality, unit_cost = data["quality"][:, None], data["unit_cost"][:, None]
    market = logit.Market(quality, unit_cost, data["price_weight"])
    return gne.Game(logit.losses(FIRMS), [1] * FIRMS, market, gne.Box(data["lower"], data["upper"]))


FAMILIES = [
    Family("logit", draw, game, monotone=False),
    Family("logit-huge", partial(draw, huge=True), game, monotone=False),
    Family("logit-sizes", partial(draw, spread=6), game, monotone=False),
    Family("logit-starts", with_poor_start(draw, -2, 3), game, monotone=False),
]
