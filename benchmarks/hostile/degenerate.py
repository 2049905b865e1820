"""The planted monotone games: rank-deficient, with repeated rows, and in random units.

Most have many equilibria, so the error is the KKT residual in the game's plain units.
"""

from functools import partial

import jax
import numpy as np

from tools import planted

from .family import Family

# Variables, whether F is nonlinear, and the share of the games.
GROUPS = [
    (2, False, 1),
    (5, False, 1),
    (10, True, 0.75),
    (20, False, 0.75),
    (50, False, 0.1),
    (50, True, 0.1),
    (100, False, 0.03),
    (200, False, 0.01),
]
FIELDS = ("params", "lower", "upper", "A", "b", "E", "h", "x", "units")


def draw(size, nonlinear, rng, count):
    cases = [planted.draw(seed, size, nonlinear) for seed in rng.integers(2**31, size=count)]
    rows = [{name: getattr(case, name) for name in FIELDS} for case in cases]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *rows)


def game(data):
    return planted.Planted(kind="", **data).game()


def error(data, x, multipliers):
    rows = (jax.tree.map(lambda v, k=k: v[k], data) for k in range(len(x)))
    answers = zip(rows, x, *multipliers, strict=True)
    return np.array([planted.Planted(kind="", **row).error(*answer) for row, *answer in answers])


FAMILIES = [
    Family(
        f"planted-{size}{'-cubic' * nonlinear}",
        partial(draw, size, nonlinear),
        game,
        error,
        share=share,
        block=8,
    )
    for size, nonlinear, share in GROUPS
]
