"""A check of an answer that trusts neither its method, nor its multipliers, nor its residual."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.compiling import compiled, in_transformation
from .._base.control import exact_products
from .._base.dtypes import common_dtype
from .._base.pytree import Pytree
from .._base.vectors import Point, Vector, finite_or
from .._game.formulation import BaseGame
from .._game.mixed import MixedGame
from .._inclusion.constants import probe
from .._inclusion.inclusion import Inclusion, each
from .._inclusion.scaling import measure
from .._judge.convexity import curves_down
from .._solve.outline import is_small
from .._solve.problem import Problem
from .._solve.program import solve_one
from .._solve.request import Options, as_request
from .._solve.start import Start
from .._solvers.status import UNFINISHED, Status
from .best_response import BestResponses

RESPONSE_TOL = {"float64": 1e-10, "float32": 1e-5}


class Verification(Pytree):
    """The result of ``verify``. At an equilibrium, ``gaps`` and ``violation`` are about 0."""

    gaps: Array  # how much each player saves by its best response, in its own cost units
    violation: Array  # the largest violation of a constraint or local set, in its own units
    exact: (
        Array  # whether there are grounds to take the gaps for global; if not, they may be larger
    )

    def __repr__(self) -> str:
        if is_traced(self):
            return super().__repr__()
        gap, violation = np.max(self.gaps), np.max(self.violation)
        note = "" if np.all(self.exact) else ", not exact"
        return f"Verification(largest gap={gap:.2g}, violation={violation:.2g}{note})"


def verify(game: BaseGame, sol: Any) -> Verification:
    """Solve each player's own problem afresh, with the others fixed, and compare the costs.

    ``sol`` is a solution, or for a continuous game any profile. A best response respects the
    constraints that bind its player. It is sought from several starts, and the cheapest counts.
    ``exact`` means that the constraints are known to be convex, that every search was solved, that
    all agreed, and that no cost was seen to be concave. For a batch, use ``jax.vmap(gne.verify)``.
    """
    game, start, options = as_request(
        game, None, RESPONSE_TOL[common_dtype(game).name], 20_000, sol
    )
    if isinstance(game, MixedGame) and (start is None or start.strategy is None):
        raise TypeError("To verify a mixed game, pass its solution: x alone has no strategies.")
    if start is None or start.x.shape != game._profile_shape():
        raise ValueError(
            f"The profile must have shape {game._profile_shape()}. "
            "For a batch, use jax.vmap(gne.verify)."
        )
    if in_transformation():
        return compiled(_verify)(game, start, options)[0]
    program = compiled(_verify, is_small(game, options))
    for depth in itertools.count(1):  # each later solver waits until a player needs it
        report, unfinished = program(game, start, options._replace(depth=depth))
        if not np.asarray(unfinished):
            break
    return report


def _verify(game: Any, start: Start, options: Options) -> tuple[Verification, Array]:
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
        violation = jnp.maximum(_violation(inclusion, x), (x - inside).peak())

        responses = BestResponses(0.0, game, x.parts)
        own_limits = Problem(responses, options.dtype).inclusion

        def respond(away: Vector) -> tuple[Array, Array, Array]:
            """The gains from one start, the status, and whether the way was convex."""
            origin = Start(whole.join(away.parts), away.parts[0] if game._action_set() else None)
            best = solve_one(responses, origin, options)
            end = blocks(best.x, best._strategy)
            way = jax.tree.map(lambda a, b: jnp.stack([a, (a + b) / 2, b]), away, end)
            first, middle, last = lax.map(lambda y: responses.gains(whole, y.parts), way)
            concave = (first + last) / 2 - middle > margin * (abs(first) + abs(last) + size)
            allowed = best.success | (_violation(own_limits, end) == 0)
            return jnp.where(allowed, finite_or(last), 0), best.status, ~jnp.any(concave)

        margin, size = float(np.finfo(options.dtype).eps) ** 0.4, responses.sizes(whole)
        gains, statuses, convex = lax.map(respond, _starts(inclusion, inside))
        gaps = jnp.maximum(gains.max(axis=0), 0)
        agree = jnp.all(gains.max(axis=0) - gains <= margin * (gaps + size))
        exact = jnp.all(statuses == Status.SOLVED) & convex.all() & agree & own_limits.convex
        if inclusion.own is not None:
            point = Point(inside, inclusion.zero().dual)
            exact &= ~curves_down(inclusion, measure(inclusion, point, point).curvature, point)
        return Verification(gaps, violation, exact), jnp.any(statuses == UNFINISHED)


def _violation(inclusion: Inclusion, x: Vector) -> Array:
    return each(
        inclusion.duals, lambda dual, c: dual._violation(c), inclusion.constraints(x)
    ).peak()


def _starts(inclusion: Inclusion, x: Vector) -> Vector:
    """A stack of points of the local sets: beside x, towards either bound, and at other scales.

    None is x itself, so that a stationary point cannot pass for a minimum.
    """
    (lower, upper), middle = inclusion.bounds(), inclusion.interior
    offset, reach = probe(x).map(lambda noise: 0.01 + 0.01 * jnp.abs(noise)), 3 * abs(x) + 3
    low, high = lower.maximum(x - reach), upper.minimum(x + reach)
    points = [x, low, high]
    if not inclusion.affine_gradient:
        points += [middle, x / 30, (x + low) / 2, (x + high) / 2]

    def admitted(point: Vector) -> Vector:
        point = point.maximum(lower).minimum(upper)
        point += offset * (middle + offset * (upper - lower).minimum(1) - point)
        return each(inclusion.sets, lambda block, part: block._admit(part), point)

    return jax.vmap(admitted)(jax.tree.map(lambda *parts: jnp.stack(parts), *points))
