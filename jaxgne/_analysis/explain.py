"""Why the derivative of a solution is NaN."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_traced
from .._game.formulation import BaseGame
from .._jax.compiling import compiled
from .._jax.control import exact_products
from .._problem.complementarity import Complementarity
from .._problem.operator import prox_step
from .._problem.presolve.switches import eliminate_switches
from .._solve.request import Options, as_request
from .._solve.sensitivity import Sensitivity
from .._solve.solution import Solution
from .._solve.start import Start
from .._solve.translation import translate

_FAULTS = (
    "The solution lies on a kink or a jump of a cost or a constraint, as of maximum, abs or where. "
    "Pass a convex kink as nonsmooth=L1(...) or MaxOf(...), which have derivatives there.",
    "A cost or a constraint has a slope that is not finite at the solution, as a root has at 0. "
    "Keep the variable off that point with a bound.",
    "More constraints and bounds bind than are independent. A change that moves them apart has no "
    "derivative, and in reverse mode neither has any number that could. Remove those that are "
    "redundant, or use forward mode for a change that moves them together.",
    "The constraints that bind are nearly dependent, beyond what this precision can resolve. "
    "Remove the near copies, or use float64.",
    "The equilibrium is not unique, or too ill-conditioned for this precision, so some functions "
    "of x have no derivative. Differentiate what is unique, such as totals, or use select.",
)
_SOUND = (
    "The derivative exists. If it is NaN, a function of yours has no finite slope in the parameter "
    "itself, or your loss has none in x."
)


def explain_derivative(game: BaseGame, sol: Solution) -> str:
    """Say whether one game's solution has a derivative, and if not, why and what to do.

    >>> game = gne.Game([lambda x, _: (x.sum() - 1) ** 2] * 2, [1, 1])
    >>> gne.explain_derivative(game, gne.solve(game)).split(",")[0]
    'The equilibrium is not unique'
    """
    if not isinstance(sol, Solution) or is_traced(game, sol) or np.ndim(sol.status) > 0:
        raise TypeError("explain_derivative takes one game and its solution, outside jit and vmap.")
    if not sol.success:
        return f"The game was not solved. {sol.message}"
    game, start, options = as_request(game, None, None, 0, sol)
    switches = eliminate_switches(game, options.dtype)
    program = compiled(_faults if switches is None or switches.exact else _faults_as_stated)
    faults = program(game, start, options, jnp.asarray(sol.residual, options.dtype))
    return next((text for text, found in zip(_FAULTS, faults, strict=True) if found), _SOUND)


def _faults(
    game: BaseGame, start: Start, options: Options, residual: Array, presolves: bool = True
) -> list[Array]:
    with exact_products():
        translation = translate(game, options, presolves)
        inclusion, point = translation.inclusion, translation.start(start)
        problem = Complementarity.of(inclusion, prox_step(inclusion, point))
        omega = problem.lift(point)
        system = Sensitivity(problem, omega, residual, options.tol)
        noise = np.random.default_rng(0).normal(size=problem.size).astype(problem.dtype)
        free = ~system.active.fixed(problem)
        push = free * noise * system.scaling.cost / system.scaling.scale
        _, change = problem.along(problem.off_bounds(omega), free * noise)
        by_rows, by_all = system.solve(push * ~problem.is_decision), system.solve(push)
        lacks = [~jnp.isfinite(result).all() for result in (free * change, by_rows, by_all)]
        return [system.is_on_kink, lacks[0], system.vertex_weights().any(), *lacks[1:]]


_faults_as_stated = functools.partial(_faults, presolves=False)
