"""A second start for tries that stall beside an equilibrium with entries of exactly 0.

Where a cost is flat at 0, as x⁴ is, Newton's method only creeps towards it, and the relative
residual never falls. From the point itself the solve succeeds at once.
"""

import jax
import jax.numpy as jnp
from jax import Array

from .._base.arrays import finite_or
from .._game.formulation import BaseGame
from .._jax.control import exact_products
from .._linalg.vectors import Vector
from .._problem.inclusion import each
from .._sets.duals import Dual
from .._solve.request import Options
from .._solve.start import Start
from .._solve.translation import Translation


def snapped(game: BaseGame, stalled: Start, options: Options) -> Start:
    """Set the entries of x within ``options.accuracy`` of 0 to 0.

    The other entries make the least move that puts the constraints back on the bounds they left.
    """
    problem, small = Translation(game, options.dtype), abs(stalled.x) <= options.accuracy
    inclusion, x = problem.inclusion, jnp.where(small, 0, stalled.x)

    def constraints(x: Array) -> Vector:
        return inclusion.constraints(Vector(problem.formulation.parts(x, stalled.strategy)))

    def way_back(dual: Dual, value: Array, before: Array) -> Array:
        """The change that takes a row to a bound within reach of the snap, or else NaN."""
        reach = 2 * abs(value - before)
        over, under = dual._violation(value + reach), dual._violation(value - reach)
        return jnp.where(over > under, reach - over, jnp.where(under > 0, under - reach, jnp.nan))

    with exact_products():
        values, rates = jax.linearize(constraints, x)
        wanted = each(inclusion.duals, way_back, values, constraints(stalled.x))

        def pulled_back(rows: Vector) -> Array:
            rows = jax.tree.map(lambda goal, row: jnp.where(jnp.isnan(goal), 0, row), wanted, rows)
            return jnp.where(small, 0, jax.linear_transpose(rates, x)(rows)[0])

        eps = float(jnp.finfo(x.dtype).eps)
        move = jax.scipy.sparse.linalg.cg(
            lambda move: pulled_back(rates(move)), pulled_back(wanted), tol=eps**0.75
        )[0]
    return stalled._replace(x=x + finite_or(move))
