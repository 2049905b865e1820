"""Why the derivative of a solution is NaN."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import is_traced
from .._base.compiling import compiled
from .._base.control import exact_products
from .._game.elimination import eliminate_switches
from .._game.formulation import BaseGame
from .._newton.complementarity import Complementarity, prox_step
from .._solve.program import problem_of
from .._solve.request import Options, as_request
from .._solve.sensitivity import Sensitivity
from .._solve.solution import Solution
from .._solve.start import Start

_FAULTS = (
    "A cost or a constraint has a slope that is not finite at the solution, as a root has at 0. "
    "Keep the variable off that point with a bound.",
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
    options = options._replace(eliminates=bool(switches and switches.exact))
    faults = compiled(_faults)(game, start, options, jnp.asarray(sol.residual, options.dtype))
    return next((text for text, found in zip(_FAULTS, faults, strict=True) if found), _SOUND)


def _faults(game: BaseGame, start: Start, options: Options, residual: Array) -> list[Array]:
    with exact_products():
        posed = problem_of(game, options)
        point = posed.start(start)
        problem = Complementarity(posed.inclusion, prox_step(posed.inclusion, point))
        omega = problem.lift(point)
        system = Sensitivity(problem, omega, residual, options.tol)
        noise = np.random.default_rng(0).normal(size=problem.size).astype(problem.dtype)
        free = ~system.active.given(problem)
        push = free * noise * system.units.work / system.units.length
        _, change = jax.jvp(problem.forward, (problem.nudged(omega),), (free * noise,))
        results = free * change, system.solve(push * ~problem.is_decision), system.solve(push)
        return [~jnp.all(jnp.isfinite(result)) for result in results]
