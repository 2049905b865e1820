"""What sets an *elastic* run apart. It is for games whose costs or constraints are not convex.

A constraint that is not convex may have no point that meets its linearisation, and the ordinary
path then jams while the multipliers grow without bound (Wächter and Biegler, 2000). So each
constraint may be violated by ρ times its multiplier. That is a quadratic penalty, and ρ falls to 0
with μ (Forsgren and Gill, 1998).

Newton's step also heads for saddles. So the Newton matrix is shifted until it is monotone, as in
the inertia correction of Wächter and Biegler (2006). Each step is then a proximal one, and leads
downhill for the players together. The start is moved at random, off any line of symmetry.
"""

from typing import NamedTuple

from ..._base.arrays import FALSE, Array
from ..._kkt.model import LinearModel
from ..._linalg.dense import MOST_DENSE, is_definite
from ..._problem.complementarity import Complementarity
from .barrier import Iterate
from .first_point import Setup
from .thresholds import CENTRED, ELASTIC_FALL, LEAST_SHIFT, MOST_SHIFT, SCATTER, SHIFT_GROWTH


def scattered(problem: Complementarity, omega: Array, number: Array) -> Array:
    """A start that is moved at random, and differently for each number."""
    xp = problem.xp
    reach = problem.is_decision * xp.minimum(xp.maximum(abs(omega), 1), problem.width)
    return problem.project(omega + SCATTER * reach * problem.noise(number))


def with_penalty(setup: Setup, point: Iterate) -> Setup:
    """The setup for one step from this point, with the ρ that goes with its μ."""
    if setup.is_elastic is None:
        return setup
    problem, xp = setup.problem, setup.problem.xp
    share = xp.minimum(setup.barrier.duality_measure(point) / setup.scaling.cost, 1)
    rho = share * setup.scaling.diagonal * problem.is_constraint
    shift = xp.where(setup.is_elastic, rho, setup.linearisation.shift)
    return setup._replace(linearisation=setup.linearisation.shifted(shift))


def held_target(setup: Setup, mu: Array, infeasibility: Array) -> Array:
    """μ falls only once the point is near the path, as in Fiacco and McCormick (1968)."""
    return setup.problem.xp.where(infeasibility > CENTRED * mu, mu, ELASTIC_FALL * mu)


class _Trial(NamedTuple):
    size: Array
    is_enough: Array


def inertia_correction(setup: Setup, model: LinearModel, diagonal: Array, scaling: Array) -> Array:
    """The shift that makes K + D monotone. It is 0 in an ordinary run, and in a large game."""
    problem, xp, is_elastic = setup.problem, setup.problem.xp, setup.is_elastic
    none = xp.zeros_like(scaling)
    if is_elastic is None or problem.size > MOST_DENSE:
        return none

    def search(_: Array) -> Array:
        matrix = _reduced_matrix(problem, model, diagonal, scaling)
        unit = xp.eye(len(matrix), dtype=problem.dtype)

        def grow(last: _Trial) -> _Trial:
            size = last.size * SHIFT_GROWTH
            return _Trial(size, is_definite(matrix + size * unit))

        def goes_on(last: _Trial) -> Array:
            return is_elastic & ~last.is_enough & (last.size < MOST_SHIFT)

        first = _Trial(xp.asarray(LEAST_SHIFT / SHIFT_GROWTH, problem.dtype), FALSE)
        size = problem.on.while_loop(goes_on, grow, first).size
        # With only just enough, the matrix would be nearly singular and the step far too long.
        return xp.where(size > 2 * LEAST_SHIFT, 2 * size, 0) * problem.is_decision * scaling

    return problem.on.when(is_elastic, search, none)


def _reduced_matrix(
    problem: Complementarity, model: LinearModel, diagonal: Array, scaling: Array
) -> Array:
    """The scaled K + D on the decisions, once the multipliers are eliminated."""
    xp, count, scale = problem.xp, problem.n_decisions, scaling**-0.5
    matrix = scale[:, None] * model.jacobian.dense(scale) * scale
    matrix = matrix + xp.diag(xp.minimum(diagonal / scaling, 1 / problem.eps))
    # A row's own normal stands in for the prices, which differ if it binds only some players.
    normals, softness = matrix[count:, :count], matrix.diagonal()[count:] + problem.eps**0.5
    return matrix[:count, :count] + normals.T / softness @ normals
