"""Random monotone games built around a known solution, and a check of answers in NumPy."""

from dataclasses import dataclass

import numpy as np

import jaxgne as gne

KINDS = ("strong", "singular", "skew", "zero-sum", "linear", "mixed")


def affine(x, params):
    return params["J"] @ x + params["q"]


def cubic(x, params):
    return affine(x, params) + params["bend"] * (x - params["center"]) ** 3


@dataclass
class Planted:
    """A game in plain units, where everything is of size 1, and the units that disguise it."""

    kind: str
    params: dict
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    h: np.ndarray
    x: np.ndarray
    units: dict

    def game(self):
        """The game in the disguising units."""
        x, cost, rows, equations = (self.units[k] for k in ("x", "cost", "rows", "equations"))
        params = {"J": cost * self.params["J"] / (x[:, None] * x), "q": cost * self.params["q"] / x}
        if nonlinear := "bend" in self.params:
            params |= {
                "bend": cost * self.params["bend"] / x**4,
                "center": self.params["center"] * x,
            }
        return gne.Game.from_pseudogradient(
            cubic if nonlinear else affine,
            [1] * len(x),
            params,
            gne.Box(self.lower * x, self.upper * x),
            [
                gne.LinearInequality(rows[:, None] * self.A / x, rows * self.b),
                gne.LinearEquality(equations[:, None] * self.E / x, equations * self.h),
            ],
        )

    def error(self, x, prices, equation_prices):
        """The natural KKT residual of an answer, in plain units and relative to the data."""
        x = np.asarray(x) / self.units["x"]
        prices = np.asarray(prices) * self.units["rows"] / self.units["cost"]
        others = np.asarray(equation_prices) * self.units["equations"] / self.units["cost"]
        gradient = (cubic if "bend" in self.params else affine)(x, self.params)
        push = gradient + self.A.T @ prices + self.E.T @ others
        errors = [
            x - np.clip(x - push, self.lower, self.upper),
            np.minimum(prices, self.b - self.A @ x),
            self.E @ x - self.h,
        ]
        return np.abs(np.concatenate(errors)).max() / (1 + np.abs(self.params["q"]).max())


def draw(seed, size, nonlinear=False):
    """A game with rank deficiency, repeated and empty rows, weakly active bounds and odd units."""
    rng = np.random.default_rng([seed, size, nonlinear])
    kind = KINDS[seed % len(KINDS)]
    density = rng.choice([1, max(0.2, min(1, 3 / size))])

    def matrix(rows, columns):
        entries = rng.normal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
        return entries / np.sqrt(max(1, density * columns))

    def sometimes(count):
        """Positive numbers, of which a fifth are zero: these make a constraint degenerate."""
        return rng.uniform(0.1, 2, count) * (rng.random(count) > 0.2)

    x = rng.normal(size=size) * (rng.random(size) > 0.1)
    params = {"J": _jacobian(kind, size, rng, matrix), "q": np.zeros(size)}
    if nonlinear:
        params |= {"bend": sometimes(size), "center": rng.normal(size=size)}

    side = rng.choice([-1, 0, 1], size, p=[0.25, 0.6, 0.15])
    lower, upper = (
        np.where(
            side == sign,
            x,
            x + sign * np.where(rng.random(size) < 0.4, np.inf, rng.uniform(0.1, 3, size)),
        )
        for sign in (-1, 1)
    )
    A, E = matrix(size // 2 + 1, size), matrix(size // 5 + 1, size)
    E *= rng.random() < 0.6
    for rows in (A, E):
        if len(rows) > 1 and rng.random() < 0.5:
            rows[-1] = rows[0] + rows[len(rows) // 2 - 1]
    active = rng.random(len(A)) < rng.uniform(0.2, 0.9)
    b = A @ x + ~active * rng.uniform(0.1, 2, len(A))
    pushes = A.T @ (active * sometimes(len(A))) + E.T @ rng.normal(size=len(E))
    params["q"] = -(cubic if nonlinear else affine)(x, params) - pushes - side * sometimes(size)

    units = {
        "x": 10 ** rng.uniform(-4, 4, size),
        "cost": 10 ** rng.uniform(-6, 6),
        "rows": 10 ** rng.uniform(-4, 4, len(A)),
        "equations": 10 ** rng.uniform(-4, 4, len(E)),
    }
    return Planted(kind, params, lower, upper, A, b, E, E @ x, x, units)


def _jacobian(kind, size, rng, matrix):
    twist = matrix(size, size)
    skew = twist - twist.T
    rank = size if kind == "strong" else rng.integers(1, max(2, size // 2 + 1))
    factor = matrix(size, rank) * 10 ** rng.uniform(-1.5, 0, rank)
    symmetric = factor @ factor.T
    first = np.arange(size) < rng.integers(1, size)
    return {
        "strong": symmetric + 1e-3 * np.eye(size) + rng.choice([0, 0.1, 1]) * skew,
        "singular": symmetric,
        "skew": skew,
        "zero-sum": skew * (first[:, None] != first),
        "linear": 0 * skew,
        "mixed": symmetric + 10 ** rng.uniform(-2, 0) * skew,
    }[kind]
