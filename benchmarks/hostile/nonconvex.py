"""Costs with saddles and humps, where the KKT conditions hold but a player can do better nearby.

The error is each player's distance from the nearest local minimum of its cost, given the others.
All local minima are listed, and any of them passes: no local solver can promise the lowest.
"""

import itertools
from functools import partial

import numpy as np

import jaxgne as gne

from . import quadratic
from .family import Family, decades
from .linear import EACH, PLAYERS, SIZE, SLICES, times


def saddles(rng, count):
    """Quadratic costs on the unit box, most of them indefinite, with a KKT point inside it."""
    shape = (count, SIZE)
    J = rng.uniform(-0.1, 0.1, (*shape, SIZE))
    concave = rng.choice([0, 0, 0, 0.3], (count, 1))  # mostly, no diagonal entry shows the saddle
    for own in SLICES:
        sign = np.where(rng.random((count, EACH)) < concave, -1, 1)
        diagonal = sign * rng.uniform(1, 2, (count, EACH))
        cross = np.sqrt(np.abs(diagonal.prod(-1))) * rng.choice([-2, -1.5, 0.3, 1.5, 2], count)
        J[:, own, own] = np.where(np.eye(EACH), diagonal[..., None], cross[:, None, None])
    inside = np.where(rng.random((count, 1)) < 0.3, 0.5, rng.uniform(0.2, 0.8, shape))
    money = decades(rng, -3, 3, (count, 1))
    return {
        "J": money[..., None] * J,
        "c": -money * times(J, inside),
        "A": rng.random((*shape, SIZE)),
        "b": np.full(shape, 2.0 * SIZE),  # out of the box's reach
        "lower": np.zeros(shape),
        "upper": np.ones(shape),
        "money": money,
    }


def saddle_error(data, x, multipliers):
    J, c = data["J"] / data["money"][..., None], data["c"] / data["money"]
    errors = []
    for own in SLICES:
        H, y = J[:, own, own], x[:, own]
        linear = (times(J, x) + c)[:, own] - times(H, y)
        faces = itertools.product((-1, 0, 1), repeat=EACH)
        errors.append(np.min([_face_error(H, linear, y, np.array(s)) for s in faces], axis=0))
    return np.max(errors, axis=0)


def _face_error(H, linear, y, side):
    """How far y is from being the minimum of a face of the box, with the bounds pushing back."""
    free, corner = side == 0, (side > 0).astype(float)
    reduced = np.where(np.outer(free, free), H, np.eye(EACH))
    best = corner - np.linalg.solve(reduced, ((H @ corner + linear) * free)[..., None])[..., 0]
    faults = [np.abs(y - best), -best, best - 1, side * (times(H, best) + linear)]
    return np.where(np.linalg.eigvalsh(reduced)[:, 0] > 0, np.max(faults, axis=(0, 2)), np.inf)


def wells(rng, count):
    """Double wells, tilted too little to lose either, and started on the hump or anywhere."""
    shape = (count, PLAYERS)
    level = rng.random((count, 1)) < 0.3
    return {
        "depth": decades(rng, -2, 2, shape),
        "tilt": ~level * rng.uniform(-0.1, 0.1, shape),
        "coupling": rng.uniform(-0.04, 0.04, (*shape, PLAYERS)) * (1 - np.eye(PLAYERS)),
        "init": rng.uniform(-2, 2, shape) * rng.choice([0, 1e-3, 0.1, 1], (count, 1)),
    }


def well_cost(player, x, p):
    tilt = p["tilt"][player] + p["coupling"][player] @ x
    return p["depth"][player] * ((x[player] ** 2 - 1) ** 2 / 4 + tilt * x[player])


WELL_COSTS = [partial(well_cost, player) for player in range(PLAYERS)]


def well_game(data):
    params = {name: data[name] for name in ("depth", "tilt", "coupling")}
    return gne.Game(WELL_COSTS, [1] * PLAYERS, params, gne.Box(-2, 2))


def well_error(data, x, multipliers):
    """The minima are the outer roots of y³ − y + tilt, by Viète's formula."""
    angle = np.arccos(-1.5 * np.sqrt(3) * (data["tilt"] + times(data["coupling"], x))) / 3
    minima = 2 / np.sqrt(3) * np.cos([angle, angle + 2 * np.pi / 3])
    return np.abs(x - minima).min(0).max(-1)


FAMILIES = [
    Family("saddles", saddles, quadratic.game, saddle_error, monotone=False),
    Family("wells", wells, well_game, well_error, monotone=False),
]
