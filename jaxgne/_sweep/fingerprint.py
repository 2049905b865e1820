"""A few numbers that change if a sweep's games, their answers or its metrics do."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from .._base.checks import is_key

Fingerprint = dict[str, float]

PROBED = 4  # games whose numbers identify a sweep
SOLVER = 3  # rises whenever a release may pick another of several equilibria


class Probe(NamedTuple):
    """The games of a fingerprint: the first few at one point of the grid."""

    point: int
    games: int


def fingerprint(games: Any, x: np.ndarray, metrics: dict[str, np.ndarray]) -> Fingerprint:
    # The sum over the games' arrays does not depend on how a release lays them out.
    data = sum(_checksum(leaf, logarithmic=True) for leaf in jax.tree.leaves(games))
    return {"game": data, "x": _checksum(x)} | {k: _checksum(v) for k, v in metrics.items()}


def differences(old: Fingerprint, new: Fingerprint, tol: Any, float64: bool) -> set[str]:
    """The entries that differ by more than another machine's rounding or stopping explains."""
    stopping = 100 * (tol or 0)  # also absolute, since a price of zero is only zero within tol
    drawn = {"rel_tol": 1e-6, "abs_tol": 1e-12}
    solved = {"rel_tol": max(stopping, 1e-6 if float64 else 1e-2), "abs_tol": max(stopping, 1e-12)}
    return old.keys() ^ new.keys() or {
        name
        for name, value in new.items()
        if not math.isclose(old[name], value, **drawn if name == "game" else solved)
    }


def _checksum(values: np.ndarray, logarithmic: bool = False) -> float:
    if is_key(values):
        values = np.asarray(jax.random.key_data(values))
    sizes = abs(np.nan_to_num(np.ravel(values).astype(float), posinf=0, neginf=0))
    return float((np.log1p(sizes) if logarithmic else sizes) @ np.linspace(1, 2, len(sizes)))
