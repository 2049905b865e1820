"""The judge's residual for a point that comes without a Newton system. It forms no matrix."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.linear import gmres
from .._base.vectors import Point, finite_or
from .._inclusion.inclusion import Inclusion
from .._newton.active_set import ActiveSet
from .._newton.complementarity import Complementarity, prox_step
from .._newton.matrix_free import MatrixFree
from .._newton.model import Model
from .probes import find_descent, soft_step
from .residual import Sizes, is_rounding, is_short, residual

KRYLOV_DEPTH = 6


def judge(
    inclusion: Inclusion,
    point: Point,
    tol: Array,
    unit: Any = 0,
    vouch: bool = False,
    lacking: list[Array] | None = None,
) -> Array:
    """The residual, or at least 1 if the point has a fault that the residual cannot show.

    With ``vouch``, a rough Newton step must be short too. The multipliers that the point is
    ``lacking`` may be given.
    """
    problem = Complementarity(inclusion, prox_step(inclusion, point))
    if lacking is None:
        omega = problem.lift(point)
    else:
        omega = problem.join(point.primal.parts, [*point.dual.parts, *lacking])
    model = Model.at(problem, functools.partial(MatrixFree.at, problem), omega)
    sizes = Sizes.of(problem, model, tol, unit=unit)
    terms, faulty = sizes.terms(problem, model), jnp.asarray(False)
    if not (inclusion.affine or problem.has_prox):
        faulty |= find_descent(problem, model.omega, model.forces, sizes.length, terms, tol)[0]
    if vouch:
        step = _rough_step(problem, model, sizes, terms)
        soft = soft_step(problem, model.omega, step, sizes.length)
        step = jnp.where(is_rounding(problem, model, sizes, terms), soft, step)
        faulty |= ~is_short(problem, sizes, step, tol**0.5)
    return jnp.maximum(residual(problem, model, sizes), faulty)


def _rough_step(problem: Complementarity, model: Model, sizes: Sizes, terms: Array) -> Array:
    """A few steps of GMRES find the soft directions that a few stiff ones hide, as in a penalty."""
    active = active_set(problem, model, sizes, 0)
    scale = jnp.where(active.given(problem), 0, finite_or(jnp.sqrt(sizes.length / terms)))

    def product(vector: Array) -> Array:
        return scale * (model.jacobian @ (scale * vector)) + problem.eps**0.75 * vector

    equations = active.equations(problem, model.omega, model.forces)
    return scale * gmres(product, scale * equations, problem.eps, KRYLOV_DEPTH, cycles=1)[0]


def active_set(problem: Complementarity, model: Model, sizes: Sizes, margin: Any) -> ActiveSet:
    """The bounds that hold at a solution, or would within a relative margin."""
    position, pressure = problem.pair(model.omega, model.forces)
    length, force = sizes.pair(problem)
    outward = jnp.where(problem.upper - position < position - problem.lower, margin, -margin)
    return ActiveSet.predict(problem, position + length * (pressure / force + outward))
