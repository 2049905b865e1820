"""Probes far from a point at which a gradient is 0 only because a cost is flat there.

A logit share underflows at a high price, and a firm that is undercut sells nothing at any price
nearby. Neither is at a minimum of its cost.
"""

import numpy as np

from .._base.arrays import Array
from .._kkt.model import LinearModel
from .._problem.complementarity import Complementarity
from .probes import Descent, Probes

INWARD_PROBES = 40  # ever nearer to the origin
OUTWARD_PROBES = 40  # ever farther to either side
RATIO = 3  # between the distances of successive probes


def descent_beyond_plateau(
    problem: Complementarity, model: LinearModel, length: Array, terms: Array, tol: Array
) -> Descent:
    """Move the decisions whose conditions have no terms left, until a cost is seen to fall."""
    is_flat = problem.is_decision & (terms < float(np.finfo(problem.dtype).tiny) / problem.eps**2)

    def search(none: Descent) -> Descent:
        return _search(Probes(problem, model, length, terms, tol), is_flat, none)

    return problem.on.when(is_flat.any(), search, Descent.none(model.omega))


def _search(probes: Probes, is_flat: Array, none: Descent) -> Descent:
    problem, xp, omega = probes.problem, probes.problem.xp, none.omega

    def look(last: Descent) -> Descent:
        probe = xp.where(is_flat, _probe(problem, omega, probes.length, last.probes), omega)
        cost_change, gradient = probes.changes(probe)
        falls = probes.falls_along_axes(probe, gradient)
        if cost_change is not None and not problem.inclusion.smooth:
            falls |= is_flat & problem.of_owner(cost_change < -probes.cost_noise)
        return Descent(falls.any(), xp.where(falls, probe, omega), last.probes + 1)

    def goes_on(last: Descent) -> Array:
        return is_flat.any() & ~last.found & (last.probes < INWARD_PROBES + OUTWARD_PROBES)

    return problem.on.while_loop(goes_on, look, none)


def _probe(problem: Complementarity, omega: Array, length: Array, number: Array) -> Array:
    index, origin = number.astype(problem.dtype), problem.project(0 * omega)
    side, beyond = 1 - 2 * (index % 2), index - INWARD_PROBES
    inward = origin + (omega - origin) * RATIO ** (-1 - index)
    outward = omega + side * length * RATIO ** (beyond // 2 - OUTWARD_PROBES / 4)
    return problem.project(problem.xp.where(beyond < 0, inward, outward))
