"""Probes close beside a point, for a game whose costs or constraints can kink or jump.

At a tie of ``maximum`` JAX gives the mean of the slopes, and at a jump it gives no sign at all. So
a gradient of 0 proves nothing there. Each player makes short moves of its own: with all its
variables up, then down, then with each variable alone, and then in some random directions.
"""

from typing import NamedTuple

from .._base.arrays import FALSE, Array
from .._jax.smoothness import Operations
from .._problem.complementarity import Complementarity
from .probes import DISTANCE, Descent, Probes

FIRST_PROBES = 2  # with all variables up, and down
RANDOM_PROBES = 16
FEW_AXES = 8  # up to which a player takes all the probes in any case
NEARER = 0.25  # a power of the rounding unit: the share of a probe's distance for a second look
MOST_AXES = 256  # a player with more variables moves them in so many groups


class _Search(NamedTuple):
    descent: Descent
    is_rough: Array  # whether some probe has met a kink or a jump


def descent_at_kink(probes: Probes) -> Descent:
    """Look for a short move along which a player's cost falls, by its slope or by a jump.

    A large player is spared the later probes if the first meet no kink. A jump may lie along one
    axis alone, so a game that can jump gets them all.
    """
    problem = probes.problem
    can_jump = bool(problem.inclusion.operations & Operations.JUMPS)
    n_axes = _count_axes(problem)
    count = FIRST_PROBES + (2 * n_axes + RANDOM_PROBES) * (n_axes > 1)
    axes = _positions(problem) % n_axes if n_axes > 1 else 0

    def look(last: _Search) -> _Search:
        number = last.descent.probes
        move = _direction(problem, axes, n_axes, number) * problem.eps**DISTANCE * probes.length
        probe = problem.project(probes.model.omega + move)
        falls, is_rough = _assess(probes, probe, can_jump)
        descent = Descent(
            falls.any(), problem.xp.where(falls, probe, probes.model.omega), number + 1
        )
        return _Search(descent, last.is_rough | is_rough)

    def goes_on(last: _Search) -> Array:
        due = problem.xp.where(
            last.is_rough | (can_jump or n_axes <= FEW_AXES), count, FIRST_PROBES
        )
        return ~last.descent.found & (last.descent.probes < due)

    first = _Search(Descent.none(probes.model.omega), FALSE)
    return problem.on.while_loop(goes_on, look, first).descent


def _assess(probes: Probes, probe: Array, can_jump: bool) -> tuple[Array, Array]:
    """The decisions whose player gains by moving to the probe, and whether a kink lies between."""
    problem, (cost_change, gradient_change) = probes.problem, probes.changes(probe)
    is_rough = (problem.is_decision & (abs(gradient_change) > probes.slope_noise)).any()
    if cost_change is None:
        return probes.falls_along_axes(probe, gradient_change), is_rough
    move = abs(probe - probes.model.omega)
    gains = problem.by_player(move * probes.excess_slopes(probe, gradient_change)) < 0
    if can_jump:
        gains |= _jumps_down(probes, probe, cost_change)
    return problem.of_owner(gains), is_rough


def _jumps_down(probes: Probes, probe: Array, cost_change: Array) -> Array:
    """Whether each cost falls towards the probe, by an amount that no slope explains.

    A player who takes a price as given ignores some of its cost's slope, and that is no jump. So
    the change is extrapolated from two distances to a distance of 0. A rising slope can outweigh a
    small jump at the probe, so the fall may be seen at a nearer point instead.
    """
    problem, omega = probes.problem, probes.model.omega

    def change_at(share: float) -> Array:
        change = probes.changes(problem.project(omega + share * (probe - omega)))[0]
        assert change is not None
        return change

    fall = problem.xp.minimum(cost_change, change_at(problem.eps**NEARER))
    extrapolated = 2 * cost_change - change_at(2)
    return problem.xp.maximum(fall, extrapolated) < -probes.cost_noise


def _direction(problem: Complementarity, axes: Array | int, n_axes: int, number: Array) -> Array:
    """The direction of one probe. Its entries differ in size, so that it breaks every tie."""
    xp, index = problem.xp, number.astype(problem.dtype)
    noise = problem.noise(1 + number // 2)
    axis = (number - FIRST_PROBES) // 2
    entries = xp.where(axis < 0, 1, xp.where(axis < n_axes, axes == axis, xp.sign(noise)))
    return problem.is_decision * (1 - 2 * (index % 2)) * entries * (1 + abs(noise))


def _count_axes(problem: Complementarity) -> int:
    own = problem.inclusion.own
    return 1 if own is None else min(own.largest, MOST_AXES)


def _positions(problem: Complementarity) -> Array:
    """Number the decisions player by player, so that those of one player are consecutive."""
    xp = problem.xp
    positions = xp.argsort(xp.argsort(problem.owners, stable=True))
    return xp.pad(positions, (0, problem.size - problem.n_decisions))
