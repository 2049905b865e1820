"""A check of an answer that trusts neither its method, nor its multipliers, nor its residual."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.compiling import compiled
from .._base.control import exact_products
from .._base.dtypes import common_dtype
from .._base.pytree import Pytree
from .._base.vectors import Vector
from .._game.formulation import BaseGame
from .._game.mixed import MixedGame
from .._inclusion.constants import probe
from .._inclusion.inclusion import each
from .._solve.problem import Problem
from .._solve.request import Options, as_request
from .._solve.solve import solve_one
from .._solve.start import Start
from .best_response import BestResponses

RESPONSE_TOL = {"float64": 1e-10, "float32": 1e-5}


class Verification(Pytree):
    """The result of ``verify``. At an equilibrium, ``gaps`` and ``violation`` are about 0."""

    gaps: Array  # how much each player saves by its best response, in its own cost units
    violation: Array  # the largest violation of a constraint or local set, in its own units
    exact: Array  # whether the best responses were solved; if not, the gaps are only estimates

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        gap, violation = np.max(self.gaps), np.max(self.violation)
        note = "" if np.all(self.exact) else ", best responses unsolved"
        return f"Verification(largest gap={gap:.2g}, violation={violation:.2g}{note})"


def verify(game: BaseGame, sol: Any) -> Verification:
    """Solve each player's own problem afresh, with the others fixed, and compare the costs.

    ``sol`` is a solution, or for a continuous game any profile. Best responses respect the shared
    constraints. They are global where each cost is convex in the player's own variables, and
    local otherwise. For a batch, use ``jax.vmap(gne.verify)``.
    """
    game, start, options = as_request(
        game, None, RESPONSE_TOL[common_dtype(game).name], 20_000, sol
    )
    if isinstance(game, MixedGame) and getattr(sol, "_strategy", None) is None:
        raise TypeError("To verify a mixed game, pass its solution: x alone has no strategies.")
    if start is None or start.x.shape != game._profile_shape():
        raise ValueError(
            f"The profile must have shape {game._profile_shape()}. "
            "For a batch, use jax.vmap(gne.verify)."
        )
    return compiled(_verify)(game, start, options)


def _verify(game: Any, start: Start, options: Options) -> Verification:
    game, start = lax.stop_gradient((game, start))
    if getattr(game, "weights", None) is not None:
        game = game._replace(weights=None)
    with exact_products():
        problem = Problem(game, options.dtype)
        whole, inclusion = problem.formulation, problem.inclusion

        def blocks(x: Array, strategy: Any) -> Vector:
            return Vector(tuple(strategy if part is None else part for part in whole.split(x)))

        x = blocks(start.x, start.strategy)
        inside = problem.start(Start(start.x, start.strategy)).primal
        excess = each(inclusion.duals, lambda dual, c: dual._violation(c), inclusion.constraints(x))
        violation = jnp.maximum(excess.peak(), (x - inside).peak())

        # Set out from a little way off, so that a stationary point cannot pass for a minimum.
        offset = probe(x).map(lambda noise: 0.01 + 0.01 * jnp.abs(noise))
        lower, upper = inclusion.bounds()
        away = inside + offset * (inclusion.interior + offset * (upper - lower).minimum(1) - inside)
        origin = Start(whole.join(away.parts), away.parts[0] if game._action_set() else None)
        responses = BestResponses(0.0, game, x.parts)
        best = solve_one(responses, origin, options)
        gains = responses.gains(whole, blocks(best.x, best._strategy).parts)
        return Verification(jnp.maximum(gains, 0), violation, best.success)
