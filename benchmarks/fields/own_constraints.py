"""Games in which a constraint involves the others but binds one player.

They are of the kinds in Facchinei and Kanzow's test library. Each function takes ``xp``, so that
the same formulas serve jaxgne and an outside check with SciPy.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxgne as gne


class Player(NamedTuple):
    """``cost(x, xp)`` is minimised subject to ``limit(x, xp) <= 0`` and ``balance(x, xp) == 0``."""

    size: int
    cost: Callable
    limit: Callable | None = None
    lower: float = 0.0
    upper: float = np.inf
    balance: Callable | None = None


def game(players):
    def traced(function):
        return lambda x, _: function(x, jnp)

    kinds = {"limit": gne.Inequality, "balance": gne.Equality}
    shared = [
        kind(traced(function), players=[index])
        for index, player in enumerate(players)
        for name, kind in kinds.items()
        if (function := getattr(player, name))
    ]
    costs, sizes = [traced(p.cost) for p in players], [p.size for p in players]
    return gne.Game(costs, sizes, None, [gne.Box(p.lower, p.upper) for p in players], shared)


def regret(players, x):
    """The largest violation, or the most that a player gains by SLSQP's best response."""
    x, ends, worst = np.asarray(x), np.cumsum([p.size for p in players]), 0.0
    for player, end in zip(players, ends, strict=True):
        own = slice(end - player.size, end)

        def alone(function, sign, y, own=own):
            return sign * function(np.r_[x[: own.start], y, x[own.stop :]], np)

        rows = {"ineq": player.limit, "eq": player.balance}
        rows = [{"type": kind, "fun": partial(alone, f, -1)} for kind, f in rows.items() if f]

        def violation(y, rows=rows):
            values = [(row["type"], np.atleast_1d(row["fun"](y))) for row in rows]
            return max([0, *(np.max(abs(v) if kind == "eq" else -v) for kind, v in values)])

        best = minimize(
            partial(alone, player.cost, 1),
            np.clip(x[own] + 0.01, player.lower, player.upper),
            method="SLSQP",
            bounds=[(player.lower, player.upper)] * player.size,
            constraints=rows,
            options={"ftol": 1e-10, "maxiter": 500},
        )
        assert violation(best.x) < 1e-6
        worst = max(worst, violation(x[own]), player.cost(x, np) - best.fun)
    return worst


def switching():
    """Ten users of a buffer, of whom the first ignores its size."""

    def cost(i, x, xp):
        return -x[i] * (1 - x.sum()) / x.sum()

    others = [Player(1, partial(cost, i), lambda x, _: x.sum() - 1, 0.01) for i in range(1, 10)]
    return [Player(1, partial(cost, 0), None, 0.3, 0.5), *others]


def segment():
    """Its equilibria are (t, 1 − t, 1.5t) for t from 1/2 to 2/3."""

    def limit(x, xp):
        return xp.stack([x[0] + x[1] - 1, x[2] - x[0] - x[1]])

    return [
        Player(1, lambda x, _: -x[0], limit),
        Player(1, lambda x, _: (x[1] - 0.5) ** 2, limit),
        Player(1, lambda x, _: (x[2] - 1.5 * x[0]) ** 2, upper=2.0),
    ]


def four_points():
    """From the R package GNE. Its equilibria are (2, −2), (−2, 3), (0, 1) and (1, 0)."""
    return [
        Player(
            1, lambda x, _: (x[0] - 2) ** 2 * (x[1] - 4) ** 4, lambda x, _: x.sum() - 1, -np.inf
        ),
        Player(
            1, lambda x, _: (x[1] - 3) ** 2 * x[0] ** 4, lambda x, _: x[0] + x.sum() - 2, -np.inf
        ),
    ]


def quartic(rng):
    """Three players with nonconvex interactions, and rows of the fourth degree."""
    linear, mixing = rng.normal(size=6), rng.normal(size=(6, 6))

    def cost(own, x, xp):
        rivals = x.sum() - x[own].sum()
        return (2 + rivals**2) * (x[own] @ x[own]) + x[own] @ (mixing[own] @ x + 20 * linear[own])

    def limit(own, x, xp):
        return xp.sum(x[own] ** 4) + x[own.start] * x[own.start - 1] - 2

    parts = [slice(2 * i, 2 * i + 2) for i in range(3)]
    return [Player(2, partial(cost, own), partial(limit, own), -10.0, 10.0) for own in parts]


def power_allocation(rng, links=7, channels=8):
    """Each link spends the least power that gives it its rate, against the others' interference."""
    direct = rng.uniform(0.5, 2, (links, channels))
    cross = rng.uniform(0, 0.06, (links, links, channels)) * ~np.eye(links, dtype=bool)[..., None]

    def cost(i, x, xp):
        return x.reshape(links, channels)[i].sum()

    def limit(i, x, xp):
        power = x.reshape(links, channels)
        noise = 0.1 + (cross[i] * power).sum(axis=0)
        return channels - xp.log2(1 + direct[i] * power[i] / noise).sum()

    return [Player(channels, partial(cost, i), partial(limit, i)) for i in range(links)]


def arrow_debreu(rng, firms, consumers, goods, logarithmic=True):
    """Firms, consumers who own them, and an auctioneer who prices the excess demand."""
    wealth = rng.uniform(1, 8, (consumers, goods))
    taste, offset = rng.uniform(5, 30, (2, consumers, goods))
    owned = rng.dirichlet(np.ones(consumers), firms).T

    def parts(x):
        rows = x.reshape(-1, goods)
        return rows[:firms], rows[firms:-1], rows[-1]

    def loss(j, x, xp):
        output, _, price = parts(x)
        return -price @ output[j]

    def plant(j, x, xp):
        return xp.sum(parts(x)[0][j] ** 2) - 10 * (j + 1)

    def displeasure(i, x, xp):
        bundle = parts(x)[1][i]
        if logarithmic:
            return -taste[i] @ xp.log(bundle + offset[i])
        return bundle @ bundle + bundle.sum() ** 2 / goods - (30 + taste[i]) @ bundle

    def budget(i, x, xp):
        output, bundles, price = parts(x)
        return price @ (bundles[i] - wealth[i] - owned[i] @ output)

    def surplus(x, xp):
        output, bundles, price = parts(x)
        return price @ (output.sum(axis=0) + (wealth - bundles).sum(axis=0))

    return [
        *(Player(goods, partial(loss, j), partial(plant, j)) for j in range(firms)),
        *(Player(goods, partial(displeasure, i), partial(budget, i)) for i in range(consumers)),
        Player(goods, surplus, balance=lambda x, _: parts(x)[2].sum() - 1),
    ]
