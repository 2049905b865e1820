"""A check of an answer that trusts neither its method, nor its multipliers, nor its residual."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.arrays import finite_or
from .._base.checks import is_traced
from .._base.dtypes import common_dtype
from .._base.pytree import Pytree
from .._game.formulation import BaseGame, Parts
from .._game.mixed import MixedGame
from .._jax.backend import TRACED, Backend, Host
from .._jax.compiling import compiled, in_transformation
from .._jax.control import frozen
from .._linalg.vectors import Vector
from .._problem.inclusion import Inclusion, each
from .._problem.steps.constants import probe
from .._solve.attempt import prepare
from .._solve.entry import plan_for, with_hoisted_numbers
from .._solve.escalation import runs_on_host, solve_now, solve_traced
from .._solve.request import Options, Request, as_request, filled
from .._solve.solution import Solution
from .._solve.start import Start
from .._solve.translation import Translation
from .._termination.convexity import costs_curve_down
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
    if getattr(game, "weights", None) is not None:
        game = game._replace(weights=None)
    return with_hoisted_numbers(_dispatch, Request(game, start, options))


def _dispatch(game: BaseGame, start: Start, options: Options) -> Verification:
    plan = plan_for(game, start, options)
    if in_transformation() or not runs_on_host(game, plan.stages[-1], plan):
        return compiled(_verify)(*frozen((game, start, options)))
    with np.errstate(all="ignore"):
        return jax.device_put(_verify(game, start, options, Host(plan.is_small)))


class _Survey(NamedTuple):
    profile: Parts
    violation: Array
    starts: Start  # of the searches, stacked


def _verify(game: BaseGame, start: Start, options: Options, on: Backend = TRACED) -> Verification:
    survey = frozen(on.call(_survey, game, start, options))
    responses = BestResponses(np.zeros((), options.dtype), game, survey.profile)
    plan = plan_for(responses, survey.starts, options)
    solve = solve_now if isinstance(on, Host) else solve_traced
    found = on.map(lambda origin: solve(responses, origin, options, plan).found, survey.starts)
    gaps, exact = frozen(on.call(_compare, responses, survey.starts, found, options))

    stage = plan_for(game, start, options).stages[-1]
    _, task = prepare(game, start, None, options, stage, on)
    if task.problem.owners is not None:
        exact = exact & ~costs_curve_down(
            task.problem, stage.form, task.start.omega, task.limits.tol
        )
    return Verification(gaps, survey.violation, exact)


def _survey(game: BaseGame, start: Start, options: Options) -> _Survey:
    translation = Translation(filled(game, options)[0], options.dtype)
    whole, inclusion = translation.formulation, translation.inclusion
    x, inside = (
        Vector(whole.parts(start.x, start.strategy)),
        translation.start(Start(start.x, start.strategy)),
    )
    violation = jnp.maximum(_violation(inclusion, x), (x - inside.primal).peak())

    def as_start(point: Vector) -> Start:
        return Start(whole.join(point.parts), point.parts[0] if game._action_set() else None)

    return _Survey(x.parts, violation, jax.vmap(as_start)(_starts(inclusion, inside.primal)))


def _compare(
    responses: BestResponses, starts: Start, found: Solution, options: Options
) -> tuple[Array, Array]:
    """Each player's largest gain, and whether the searches give grounds to take it for global."""
    responses, _ = filled(responses, options)
    whole = responses.game._formulate(options.dtype)
    own = Translation(responses, options.dtype).inclusion
    margin, size = float(np.finfo(options.dtype).eps) ** 0.4, responses.sizes(whole)

    def assess(origin: Start, best: Solution) -> tuple[Array, Array]:
        """The gains of one search, and whether the costs were convex along its way."""
        away, end = (
            Vector(whole.parts(origin.x, origin.strategy)),
            Vector(whole.parts(best.x, best._strategy)),
        )
        way = jax.tree.map(lambda a, b: jnp.stack([a, (a + b) / 2, b]), away, end)
        first, middle, last = lax.map(lambda y: responses.gains(whole, y.parts), way)
        concave = (first + last) / 2 - middle > margin * (abs(first) + abs(last) + size)
        allowed = best.success | (_violation(own, end) == 0)
        return jnp.where(allowed, finite_or(last), 0), ~jnp.any(concave)

    gains, convex = lax.map(lambda search: assess(*search), (starts, found))
    gaps = jnp.maximum(gains.max(axis=0), 0)
    agree = jnp.all(gains.max(axis=0) - gains <= margin * (gaps + size))
    return gaps, found.success.all() & convex.all() & agree & own.convex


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
