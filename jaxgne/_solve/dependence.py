"""Linear dependence among the constraints that bind, and what it does to a derivative.

A *dependence* is a vector n of multipliers that K takes to 0. There are three kinds:

- Among equalities, or among copies of one row. Every change that keeps the game feasible then has
  its true derivative, and copies that move apart share the effect, as in ``minimum`` at a tie.
- At an overdetermined vertex. A change that moves its constraints apart has no derivative that one
  linear system could give, so it gets NaN.
- One that holds nearly, but not to the last digit. The rank is then in doubt, and all is NaN.
"""

import jax.numpy as jnp
from jax import Array, lax

from .._base.arrays import fixed_noise
from .._jax.control import when
from .._kkt.active_set import ActiveSet
from .._kkt.jacobian import Jacobian
from .._kkt.system import System
from .._problem.complementarity import Complementarity

MOST_PASSES = 30
NEGLIGIBLE = 0.4  # a power of the rounding unit: the share of a vector that counts as none
DOUBTFUL = 1000  # rounding errors. A dependence that is off by more fails the solve's own check.


def null_part(problem: Complementarity, system: System, multipliers: Array) -> Array:
    """Two proximal steps, which keep what K takes to 0 and damp the rest."""

    def damp(_: Array, part: Array) -> Array:
        part = system.correction(system.regularisation * system.scaling * part)
        return jnp.where(problem.is_decision, 0, part)

    return lax.fori_loop(0, 2, damp, jnp.where(problem.is_decision, 0, multipliers))


def random_dependence(problem: Complementarity, system: System) -> Array:
    """A dependence in which every dependent constraint takes part, or 0 if there is none."""

    def is_left(part: Array) -> Array:
        return system.extent(part) > problem.eps**NEGLIGIBLE

    def refined(part: Array) -> Array:
        part = system.refine(jnp.zeros_like(part), part, 0.0, MOST_PASSES, patience=2).solution
        return jnp.where(problem.is_decision, 0, part)

    part = null_part(problem, system, system.scale * fixed_noise(problem.size, problem.dtype))
    part = when(is_left(part), refined, part)
    return jnp.where(is_left(part), part, 0)


def is_doubtful(
    problem: Complementarity, jacobian: Jacobian, system: System, dependence: Array
) -> Array:
    """Whether its terms cancel nearly, but leave more than one rounding error."""
    left = system.size(system.product(dependence))
    rounding = problem.eps * system.size(jacobian.magnitude(abs(dependence)))
    return (rounding < left) & (left < DOUBTFUL * rounding)


def is_at_vertex(
    problem: Complementarity,
    active: ActiveSet,
    system: System,
    jacobian: Jacobian,
    dependence: Array,
) -> Array:
    """Whether it involves a bound, or inequalities that are not copies of each other."""
    can_leave, scale = problem.lower < problem.upper, system.scaling**-0.5
    is_on_bound = problem.is_decision & system.fixed & can_leave
    by_bounds = jnp.where(is_on_bound, system.product(dependence), 0) * scale

    # The weights of copies that face one way cancel in any norm of the rows. Those of other rows
    # do not, in the norm that two random moves define.
    moves = (fixed_noise(problem.size, problem.dtype, seed) * scale for seed in (1, 2))
    norms = jnp.hypot(*(jacobian @ ((problem.is_decision & can_leave) * move) for move in moves))
    weights = jnp.where(active.at_upper, dependence, -dependence)
    by_rows = jnp.where(~problem.is_decision & can_leave, weights * norms, 0).sum()
    negligible = problem.eps**NEGLIGIBLE * system.extent(dependence)
    return jnp.maximum(abs(by_bounds).max(), abs(by_rows)) > negligible
