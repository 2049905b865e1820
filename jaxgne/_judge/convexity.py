"""A test that a KKT point is a minimum for each player, and not a saddle or a maximum."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.control import when
from .._base.linear import MOST_DENSE, is_definite
from .._base.vectors import Point, Vector, finite_or, positive_or
from .._inclusion.constants import probe
from .._inclusion.inclusion import Inclusion
from .._newton.complementarity import Complementarity
from .._newton.dense import Dense
from .._newton.model import Model
from .residual import Sizes
from .verdict import active_set

MOST_STEPS = 40
MOST_FACTORISED = 6000  # unknowns, whose dense matrix takes seconds and some hundred MiB


def is_no_minimum(problem: Complementarity, omega: Array, stiffness: Array, tol: Array) -> Array:
    """Whether a KKT point fails the second-order test that its kind of game calls for.

    A jointly convex game's costs must not curve down at all. Another game is only solved locally,
    so there the constraints that bind may make up for a cost that does.
    """
    inclusion = problem.inclusion
    local = not (inclusion.jointly_convex or problem.unfolding.maxima)
    local &= problem.size <= MOST_FACTORISED
    if local and (problem.size <= MOST_DENSE or not inclusion.affine_constraints):
        return _is_saddle(problem, omega, stiffness, tol)
    concave = curves_down(inclusion, problem.point(stiffness).primal, problem.point(omega))
    if not local:
        return concave
    return when(concave, lambda _: _is_saddle(problem, omega, stiffness, tol), concave)


def _is_saddle(problem: Complementarity, omega: Array, stiffness: Array, tol: Array) -> Array:
    """Whether some player's Lagrangian curves down along all the constraints that press on it.

    By Finsler's lemma it does not if a large penalty on leaving them makes its Hessian definite.
    """
    own, count, eps = problem.inclusion.own, problem.own.size, problem.eps
    assert own is not None
    model = Model.at(problem, lambda omega: Dense.at(problem, omega), omega)
    assert isinstance(model.jacobian, Dense)
    given = active_set(problem, model, Sizes.of(problem, model, tol), -10 * tol).given(problem)
    owners = problem.owners
    same, scale = owners[:, None] == owners, jnp.where(given, 0, lax.rsqrt(stiffness))
    hessian, normals = jnp.split(
        scale[:count, None] * model.jacobian.matrix[:count] * scale, [count], axis=1
    )
    members = (owners == jnp.arange(own.n_players)[:, None]).astype(omega.dtype)
    normals *= lax.rsqrt(positive_or(members.T @ (members @ normals**2), 1))
    matrix = same * (hessian + eps**-0.5 * (normals @ normals.T))
    return ~is_definite(matrix + eps**0.4 * jnp.eye(count, dtype=omega.dtype))


def curves_down(inclusion: Inclusion, curvature: Vector, point: Point) -> Array:
    """Whether some player's cost is concave along its own local set.

    Each player runs conjugate gradients on its own Hessian, which meet any negative curvature
    within as many steps as it has variables. ``curvature`` is the size of the Hessian's rows.
    """
    own = inclusion.own
    assert own is not None
    x = inclusion.nudged(point).primal
    steps = inclusion.tie(Point(1 / curvature, point.dual.full(1))).primal
    _, hessian = jax.linearize(lambda y: own.gradient(y, x), x)
    _, along_sets = jax.linearize(lambda y: inclusion.project(y, steps), inclusion.interior)

    def spread(values: Array) -> Vector:
        return own.owners.map(lambda owner: values[owner])

    def search(carry: tuple) -> tuple:
        defect, direction, last, *_, count = carry
        scaled = along_sets(steps * defect)
        size = own.totals(scaled * scaled / steps)
        size = jnp.where(size > point.eps, size, 0)  # it starts near 1
        direction = (scaled + direction * spread(finite_or(size / last))) * spread(jnp.sign(size))
        image = hessian(direction).map(finite_or) + point.eps**0.5 * direction / steps
        bend = own.totals(direction * image)
        defect = scaled / steps - image * spread(finite_or(size / bend))
        return defect, direction, size, jnp.any(bend < 0), jnp.any(size > 0), count + 1

    def is_open(carry: tuple) -> Array:
        return ~carry[3] & carry[4] & (carry[5] < min(own.largest, MOST_STEPS))

    none = jnp.zeros_like(own.totals(x))
    first = (
        probe(x) * steps.map(lax.rsqrt),
        x.full(0),
        none,
        jnp.asarray(False),
        jnp.asarray(True),
        0,
    )
    return lax.while_loop(is_open, search, first)[3]
