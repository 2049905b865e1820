"""Solve a family with the default options, and find the verdicts that are false.

A false SOLVED has an outside error above ``THRESHOLD``, or comes from a game with no equilibrium.
The outside error is the distance to the answer, each variable measured in its own player's size.
Nonconvex players are measured against their nearest local best response, and the degenerate planted
games by their KKT residual. A false INFEASIBLE comes from a game that has a feasible point. A false
DIVERGED comes from a game that has an equilibrium, or from an infeasible one whose rows bound its
costs. Any other status is an honest failure.
"""

from typing import NamedTuple

import jax
import numpy as np

import jaxgne as gne

from .family import cast

# 1000 and 100 times the default tolerances. The games are drawn so that, in each player's own
# units, a residual within the tolerance leaves an error well below this.
THRESHOLD = {"float64": 1e-6, "float32": 1e-2}
CLAIMS = (gne.Status.SOLVED, gne.Status.INFEASIBLE, gne.Status.DIVERGED)


class Verdicts(NamedTuple):
    """An entry for each game."""

    status: np.ndarray
    error: np.ndarray
    iterations: np.ndarray
    right: np.ndarray
    false: np.ndarray


def judge(family, count, dtype=np.float64):
    """The verdicts on the family's first ``count`` games."""
    data = family.data(count)
    given = cast(data, dtype)
    sol = gne.solve_batch(jax.vmap(family.game)(given), init=given.get("init"))
    assert sol.x.dtype == dtype, f"{family.name} was solved in {sol.x.dtype}"
    status, error = np.asarray(sol.status), np.zeros(count)
    if family.truth == gne.Status.SOLVED:
        with np.errstate(all="ignore"):  # failed games may end anywhere
            error = family.error(data, *cast((sol.x, sol.multipliers), np.float64))
    right = (status == family.truth) & (error <= THRESHOLD[np.dtype(dtype).name])
    false = np.isin(status, CLAIMS) & ~right
    return Verdicts(status, error, np.asarray(sol.iterations), right, false)
