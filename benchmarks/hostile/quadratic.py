"""Strongly monotone quadratic games, on the rows and bounds of the linear programs."""

from functools import partial

import numpy as np

import jaxgne as gne

from .family import Family
from .linear import EACH, PLAYERS, SIZE, SLICES, times, vertex

SAME_PLAYER = np.kron(np.eye(PLAYERS), np.ones((EACH, EACH))) > 0


def draw(rng, count, **options):
    data = vertex(rng, count, free=0.5, **options)
    factor, twist = rng.normal(size=(2, count, SIZE, SIZE)) / np.sqrt(SIZE)
    J = factor @ factor.mT + 0.5 * np.eye(SIZE) + (twist - twist.mT) * ~SAME_PLAYER
    J *= data["money"][..., None] / (data["size"][:, None] * data["size"][..., None])
    return data | {"J": J, "c": data["c"] - times(J, data["answer"])}


def cost(own, x, p):
    J, c = p
    return x[own] @ (J[own] @ x - J[own, own] @ x[own] / 2 + c[own])


COSTS = [partial(cost, own) for own in SLICES]


def game(data):
    box, rows = gne.Box(data["lower"], data["upper"]), gne.LinearInequality(data["A"], data["b"])
    return gne.Game(COSTS, [EACH] * PLAYERS, (data["J"], data["c"]), box, [rows])


FAMILIES = [
    Family("quadratic-huge", partial(draw, huge=True), game),
    Family("quadratic-sizes", partial(draw, spread=4), game),
]
