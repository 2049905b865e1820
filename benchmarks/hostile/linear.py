"""Linear programs as games of three players: vertices, allocations, chains, and none to find."""

from functools import partial

import numpy as np

import jaxgne as gne

from .family import HUGE, Family, decades, far_bounds

PLAYERS, EACH = 3, 2
SIZE = PLAYERS * EACH  # the number of rows too


def times(matrix, vector):
    return np.einsum("gij,gj->gi", matrix, vector)


def vertex(rng, count, huge=False, spread=0.5, free=0.0):
    """A unique optimum, with the players' units up to ``spread`` decades either side of the game's.

    Variable j is held by a bound or by row j, whose diagonal entry dominates. A share ``free`` of
    the variables is held by neither, which suits only costs with curvature.
    """
    shape = (count, SIZE)
    sign = rng.choice([-1, 1], shape)
    A = sign[..., None] * (np.eye(SIZE) + rng.uniform(-0.15, 0.15, (*shape, SIZE)))
    x = rng.uniform(0.5, 2, shape) * rng.choice([-1, 1], shape)
    held, by_row = rng.random(shape) >= free, rng.random(shape) < 0.6
    binds, side = held & by_row, sign * (held & ~by_row)
    force = rng.uniform(0.3, 2, shape)
    unit = decades(rng, -2, 2, (count, 1)) * decades(rng, -spread, spread, (count, PLAYERS))
    unit, rows = unit.repeat(EACH, -1), decades(rng, -2, 2, shape)
    money = decades(rng, -3, 3, (count, 1))
    below, above = (far_bounds(rng, unit * rng.uniform(3, 30, shape), huge) for _ in range(2))
    return {
        "c": -money * (times(A.mT, binds * force) + side * force) / unit,
        "A": rows[..., None] * A / unit[:, None],
        "b": rows * (times(A, x) + ~binds * rng.uniform(0.3, 2, shape)),
        "lower": np.where(side < 0, x * unit, -below),
        "upper": np.where(side > 0, x * unit, above),
        "answer": x * unit,
        "size": np.abs(x) * unit,
        "money": money,
    }


def allocation(rng, count):
    """The highest bid takes all of one resource. The other rows and the upper bounds are huge."""
    shape = (count, SIZE)
    rank = rng.permuted(np.broadcast_to(np.arange(SIZE), shape), axis=-1)
    supply, huge = decades(rng, -2, 3, (count, 1)), rng.choice(HUGE, (count, 1))
    A = rng.uniform(0, 1, (*shape, SIZE))
    A[:, 0] = 1
    return {
        "c": -decades(rng, -2, 3, (count, 1)) * rng.uniform(0.5, 0.85, (count, 1)) ** rank,
        "A": A,
        "b": np.where(np.arange(SIZE) == 0, supply, huge),
        "lower": np.zeros(shape),
        "upper": huge * np.ones(shape),
        "answer": supply * (rank == 0),
        "size": supply * np.ones(shape),
    }


def chain(rng, count, floor):
    """Row 0 limits x_0, and row k limits x_k by ratio_k x_{k−1}, from below if ``floor``.

    Over floors the players minimise Σx. Under ceilings the last maximises its x, and the others
    pay too little to hold it back.
    """
    shape = (count, SIZE)
    ratio = 10 ** (rng.uniform(0, 2, shape) * rng.uniform(0.2, 1, (count, 1)))
    x = np.cumprod(ratio, -1)
    A = np.eye(SIZE) - ratio[..., None] * np.eye(SIZE, k=-1)
    b = x * (np.arange(SIZE) == 0)
    c = rng.uniform(0, 0.1, shape) * (rng.random(shape) < 0.5) * x[:, -1:] / x
    c[:, -1] = -1
    sign = -1 if floor else 1
    return {
        "c": np.ones(shape) if floor else c,
        "A": sign * A,
        "b": sign * b,
        "lower": np.full(shape, float(floor)),
        "upper": far_bounds(rng, 10 * x[:, -1:] * np.ones(shape), huge=False),
        "answer": x,
        "size": x,
    }


def infeasible(rng, count):
    """The last row contradicts a sum of the others. Whole numbers keep that exact in float32."""
    shape = (count, SIZE)
    A = rng.integers(-4, 5, (*shape, SIZE)).astype(float)
    b = times(A, rng.integers(-2, 3, shape)) + rng.integers(0, 3, shape)
    weights = rng.integers(1, 3, (count, SIZE - 1))
    A[:, -1] = -times(A[:, :-1].mT, weights)
    b[:, -1] = -np.sum(weights * b[:, :-1], -1) - rng.integers(1, 6, count)
    bound = rng.choice([10, 1e3, np.inf, *HUGE], (count, 1)) * np.ones(shape)
    rows = 2.0 ** rng.integers(-8, 9, shape)
    c = -times(A.mT, rng.integers(0, 3, shape))  # bounded below on any rows with this A
    return {"c": c, "A": rows[..., None] * A, "b": rows * b, "lower": -bound, "upper": bound}


def unbounded(rng, count):
    """One variable earns money, has no upper bound, and only loosens the rows."""
    shape = (count, SIZE)
    runs = np.arange(SIZE) == rng.integers(SIZE, size=(count, 1))
    A, c = rng.normal(size=(*shape, SIZE)), rng.normal(size=shape)
    A = np.where(runs[:, None], -np.abs(A), A)
    return {
        "c": np.where(runs, -rng.uniform(0.3, 2, shape), c) * decades(rng, -3, 3, (count, 1)),
        "A": A,
        "b": times(A, rng.random(shape)) + rng.uniform(0.3, 2, shape),
        "lower": np.zeros(shape),
        "upper": np.where(runs, np.inf, far_bounds(rng, rng.uniform(2, 20, shape), huge=False)),
    }


def cost(own, x, c):
    return c[own] @ x[own]


SLICES = [slice(EACH * player, EACH * (player + 1)) for player in range(PLAYERS)]
COSTS = [partial(cost, own) for own in SLICES]


def game(data):
    box, rows = gne.Box(data["lower"], data["upper"]), gne.LinearInequality(data["A"], data["b"])
    return gne.Game(COSTS, [EACH] * PLAYERS, data["c"], box, [rows])


FAMILIES = [
    Family("lp", vertex, game),
    Family("lp-huge", partial(vertex, huge=True), game),
    Family("lp-sizes", partial(vertex, spread=4), game),
    Family("allocation-huge", allocation, game),
    Family("chain-floors", partial(chain, floor=True), game),
    Family("chain-ceilings", partial(chain, floor=False), game),
    Family("infeasible", infeasible, game, truth=gne.Status.INFEASIBLE, share=0.5),
    Family("unbounded", unbounded, game, truth=gne.Status.DIVERGED, share=0.5),
]
