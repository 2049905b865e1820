"""Gradients beside a point, which expose one that vanishes only at a tie or by underflow."""

from typing import NamedTuple

import numpy as np

from .._base.arrays import FALSE, Array, positive_or
from .._kkt.model import LinearModel
from .._problem.complementarity import Complementarity

NEAR_PROBES = 2  # a small step to either side
INWARD_PROBES = 40  # ever nearer to the origin
OUTWARD_PROBES = 40  # ever farther to either side
RATIO = 3  # between the distances of successive probes


class Descent(NamedTuple):
    found: Array
    omega: Array  # the probe, in the decisions whose cost falls there
    probes: Array  # taken so far


def has_underflowed(problem: Complementarity, terms: Array) -> Array:
    """The decisions whose conditions have no terms left."""
    return problem.is_decision & (terms < float(np.finfo(problem.dtype).tiny) / problem.eps**2)


def find_descent(
    problem: Complementarity, model: LinearModel, length: Array, terms: Array, tol: Array
) -> Descent:
    """Look for a probe at which some cost still falls, in the direction that led there.

    All decisions are probed close by. Those whose conditions have underflowed are probed at every
    distance too. A smooth game in which none has needs no probe.
    """
    xp, omega, is_flat = problem.xp, model.omega, has_underflowed(problem, terms)
    length = positive_or(length, 1)
    noise = (problem.eps**0.25 + 2 * tol) * terms + float(np.finfo(problem.dtype).tiny)

    def look(last: Descent) -> Descent:
        probe = _probe(problem, omega, length, is_flat, last.probes)
        slope = xp.sign(probe - omega) * _gradient_at(problem, model, problem.off_bounds(probe))
        falls = problem.is_decision & (slope < -noise)
        return Descent(falls.any(), xp.where(falls, probe, omega), last.probes + 1)

    everywhere = NEAR_PROBES + INWARD_PROBES + OUTWARD_PROBES
    count = xp.where(is_flat.any(), everywhere, 0 if problem.smooth else NEAR_PROBES)
    first = Descent(FALSE, omega, xp.int32(0))
    return problem.on.while_loop(lambda last: ~last.found & (last.probes < count), look, first)


def _probe(
    problem: Complementarity, omega: Array, length: Array, is_flat: Array, number: Array
) -> Array:
    xp, index = problem.xp, number.astype(problem.dtype)
    side, beyond = 1 - 2 * (index % 2), index - NEAR_PROBES - INWARD_PROBES
    near = omega + problem.is_decision * side * problem.eps**0.5 * length
    origin = problem.project(0 * omega)
    inward = origin + (omega - origin) * RATIO ** (NEAR_PROBES - 1 - index)
    outward = omega + side * length * RATIO ** (beyond // 2 - OUTWARD_PROBES / 4)
    far = xp.where(is_flat, xp.where(beyond < 0, inward, outward), omega)
    return problem.project(xp.where(index < NEAR_PROBES, near, far))


def _gradient_at(problem: Complementarity, model: LinearModel, probe: Array) -> Array:
    """Where the game has costs, each player moves to the probe alone."""
    if problem.owners is None:
        return problem.operator(probe)
    return model.value + problem.change_alone(problem.off_bounds(model.omega), probe)
