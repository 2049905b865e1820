"""A test that a KKT point is a minimum for each player, and not a saddle or a maximum."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.arrays import FALSE, finite_or, positive_or
from .._jax.control import when
from .._kkt.dense import Dense
from .._kkt.forms import Form
from .._kkt.model import Linearisation, LinearModel
from .._linalg.dense import MOST_DENSE, is_definite
from .._linalg.vectors import Point, Vector
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion
from .._problem.operator import GameFunctions, KKTOperator
from .._problem.steps.constants import probe
from .residual import Sizes, active_set

MARGIN = 0.5  # negative curvature that counts as rounding, as a power of the rounding unit
MOST_STEPS = 40
MOST_FACTORISED = 6000  # unknowns, whose dense matrix takes seconds and some hundred MiB


def is_no_minimum(inclusion: Inclusion, omega: Array, diagonal: Array, tol: Array) -> Array:
    """Whether a KKT point fails the second-order test that its kind of game calls for.

    A jointly convex game's costs must not curve down at all. Another game is only solved locally,
    so there the constraints that bind may make up for a cost that does. This runs within a trace.
    """
    problem = Complementarity.of(inclusion)
    operator = KKTOperator(problem.functions)
    local = not (inclusion.jointly_convex or operator.unfolding.maxima)
    local &= problem.size <= MOST_FACTORISED
    if local and (problem.size <= MOST_DENSE or not inclusion.affine_constraints):
        return _is_saddle(problem, omega, diagonal, tol)
    concave = _curves_down_at(problem.functions, omega, diagonal)
    if not local:
        return concave
    return when(concave, lambda _: _is_saddle(problem, omega, diagonal, tol), concave)


def costs_curve_down(problem: Complementarity, form: Form, omega: Array, tol: Array) -> Array:
    """Whether some player's cost itself is concave at the decisions of ω, on either back end."""
    on, xp = problem.on, problem.xp
    model = Linearisation(problem, form).at(xp.where(problem.is_decision, omega, 0))
    diagonal = Sizes.of(problem, model, tol).diagonal(problem, model)
    is_convex = is_plainly_convex(problem, model, diagonal)

    def search(_: Array) -> Array:
        return on.call(_curves_down_at, problem.functions, model.omega, diagonal)

    return on.when(~is_convex, search, FALSE)


def is_plainly_convex(problem: Complementarity, model: LinearModel, diagonal: Array) -> Array:
    """Whether a Cholesky factorisation proves each player's own Hessian semidefinite."""
    assert problem.owners is not None
    return model.jacobian.is_convex(problem.owners, problem.eps**MARGIN * diagonal)


def _curves_down_at(functions: GameFunctions, omega: Array, diagonal: Array) -> Array:
    operator = KKTOperator(functions)
    return _curves_down(functions.inclusion, operator.point(diagonal).primal, operator.point(omega))


def _is_saddle(problem: Complementarity, omega: Array, diagonal: Array, tol: Array) -> Array:
    """Whether some player's Lagrangian curves down along all the constraints that bind it.

    By Finsler's lemma it does not if a large penalty on leaving them makes its Hessian definite.
    """
    own, count, eps = problem.inclusion.own, problem.n_decisions, problem.eps
    assert own is not None
    model = Linearisation(problem, Form.DENSE).at(omega)
    assert isinstance(model.jacobian, Dense)
    fixed = active_set(problem, model, Sizes.of(problem, model, tol), -10 * tol).fixed(problem)
    owners = problem.owners
    assert owners is not None
    same, scale = owners[:, None] == owners, jnp.where(fixed, 0, lax.rsqrt(diagonal))
    hessian, normals = jnp.split(
        scale[:count, None] * model.jacobian.matrix[:count] * scale, [count], axis=1
    )
    members = (owners == jnp.arange(own.n_players)[:, None]).astype(omega.dtype)
    normals *= lax.rsqrt(positive_or(members.T @ (members @ normals**2), 1))
    matrix = same * (hessian + eps**-0.5 * (normals @ normals.T))
    return ~is_definite(matrix + eps**0.4 * jnp.eye(count, dtype=omega.dtype))


class _Search(NamedTuple):
    """The state of every player's conjugate gradients."""

    defect: Vector
    direction: Vector
    size: Array  # of each player's last defect
    curves_down: Array
    steps: Array


def _curves_down(inclusion: Inclusion, curvature: Vector, point: Point) -> Array:
    """Whether some player's cost is concave along its own local set.

    Each player runs conjugate gradients on its own Hessian, which meet any negative curvature
    within as many steps as it has variables. Beyond ``MOST_STEPS`` variables they can miss a faint
    one. ``curvature`` is the size of the Hessian's rows.
    """
    own = inclusion.own
    assert own is not None
    x = inclusion.nudged(point).primal
    steps = inclusion.tie(Point(1 / curvature, point.dual.full(1))).primal
    _, hessian = jax.linearize(lambda y: own.gradient(y, x), x)
    _, along_sets = jax.linearize(lambda y: inclusion.project(y, steps), inclusion.interior)

    def spread(values: Array) -> Vector:
        return own.owners.map(lambda owner: values[owner])

    def step(last: _Search) -> _Search:
        scaled = along_sets(steps * last.defect)
        size = own.totals(scaled * scaled / steps)
        size = jnp.where(size > point.eps, size, 0)  # it starts near 1
        direction = scaled + last.direction * spread(finite_or(size / last.size))
        direction *= spread(jnp.sign(size))
        image = hessian(direction).map(finite_or) + point.eps**MARGIN * direction / steps
        bend = own.totals(direction * image)
        defect = scaled / steps - image * spread(finite_or(size / bend))
        return _Search(defect, direction, size, jnp.any(bend < 0), last.steps + 1)

    def goes_on(last: _Search) -> Array:
        has_more = (last.steps == 0) | jnp.any(last.size > 0)
        return ~last.curves_down & has_more & (last.steps < min(own.largest, MOST_STEPS))

    target, none = probe(x) * steps.map(lax.rsqrt), jnp.zeros_like(own.totals(x))
    first = _Search(target, x.full(0), none, jnp.asarray(False), jnp.int32(0))
    return lax.while_loop(goes_on, step, first).curves_down
