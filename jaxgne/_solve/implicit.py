"""The derivative of an equilibrium, by one rule for every method and every kind of game.

An equilibrium solves the equations G(ω) = 0 of its active set, so its tangent solves
∂G/∂ω·dω = −dG.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._base.checks import is_real
from .._base.pytree import Pytree
from .._jax.control import exact_products, frozen, when
from .._linalg.vectors import Point
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion
from .._problem.operator import GameFunctions, KKTOperator, prox_step
from .._solvers.totals.sensitivity import TotalsSensitivity
from .sensitivity import Sensitivity

Leaves = dict[int, Array]  # some of an inclusion's, by their places


class Accuracy(Pytree):
    """What the derivative needs to know of a solve. None of it is differentiated."""

    residual: Array
    tol: Array
    success: Array
    on_totals: TotalsSensitivity | None = None  # the linear system, if the solution is regular


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(
    on_failure: str, inclusion: Inclusion, point: Point, accuracy: Accuracy
) -> Point:
    """Return the point, with the derivative that it has as a solution of the inclusion."""
    return point


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _point_rule(on_failure: str, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    inclusion, point, accuracy = frozen(primals)
    with exact_products():  # an enclosing context does not reach a derivative rule
        operator = KKTOperator(GameFunctions(inclusion))
        arguments = primals[0], operator.lift(point), prox_step(inclusion, point), accuracy
    _, tangent = _lifted_rule(on_failure, arguments, tangents)
    return differentiable(on_failure, *primals), operator.point(tangent)


# Higher derivatives also need those of the multipliers that the point lacks.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _lifted(on_failure: str, inclusion: Inclusion, omega: Array, *_: Any) -> Array:
    return omega


@functools.partial(_lifted.defjvp, symbolic_zeros=True)
def _lifted_rule(on_failure: str, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    omega = _lifted(on_failure, *primals)
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and is_real(tangent)
    }
    inclusion, _, step, accuracy = primals
    return omega, _response(on_failure, inclusion, omega, step, accuracy, moving)


def _response(
    on_failure: str,
    inclusion: Inclusion,
    omega: Array,
    step: Array,
    accuracy: Accuracy,
    moving: Leaves,
) -> Array:
    """The tangent of ω, for the tangents of some leaves of the inclusion."""
    leaves, structure = jax.tree.flatten(inclusion)

    def marked(tangent: Array) -> Array:
        """Apply the policy on failure. Reverse mode needs it on the inputs too."""
        if on_failure == "zero":
            return jnp.where(accuracy.success, tangent, 0)
        return tangent * jnp.where(accuracy.success, 1.0, jnp.nan)

    def equations(leaves: list[Array], data: Leaves, omega: Array) -> Array:
        game = jax.tree.unflatten(structure, [data.get(i, v) for i, v in enumerate(leaves)])
        problem = Complementarity.of(game, step)
        return active.equations(problem, omega, problem.operator(problem.off_bounds(omega)))

    with exact_products():
        data, moving = {index: leaves[index] for index in moving}, jax.tree.map(marked, moving)
        held, held_omega, known = frozen((inclusion, omega, accuracy))
        system = known.on_totals or Sensitivity(
            Complementarity.of(held, step), held_omega, known.residual, known.tol
        )
        active = system.active
        if isinstance(system, Sensitivity):
            held_equations = functools.partial(equations, jax.tree.leaves(held), omega=held_omega)
            moving = _unless_pulled_apart(system, held_equations, frozen(data), moving)
        _, drive = jax.jvp(lambda data: equations(leaves, data, omega), (data,), (moving,))
        _, jacobian = jax.linearize(lambda omega: equations(leaves, data, omega), omega)
        tangent = lax.custom_linear_solve(
            jacobian, -drive, lambda _, b: system.solve(b), lambda _, b: system.solve_transposed(b)
        )
    return marked(tangent)


def _unless_pulled_apart(
    system: Sensitivity, equations: Callable[[Leaves], Array], data: Leaves, moving: Leaves
) -> Leaves:
    """The same tangents. In reverse mode, the numbers that pull a vertex apart get NaN.

    Forward mode needs no such mark, since it sees that its system has no solution.
    """
    weights = system.vertex_weights()
    least = jnp.maximum(system.margin, system.problem.eps**0.5)
    flat, unflatten = ravel_pytree(moving)

    def marked(cotangents: Array) -> Array:
        pulls, values = ravel_pytree(jax.vjp(equations, data)[1](weights))[0], ravel_pytree(data)[0]
        pulls_apart = abs(pulls) * jnp.where(values == 0, 1, abs(values)) > least
        return jnp.where(pulls_apart, jnp.nan, cotangents)

    def transposed(_: object, cotangents: Array) -> Array:
        return when(weights.any(), marked, cotangents)

    # A solve with the identity, used only because it takes a transpose of our own. It gets one
    # array, since JAX cannot differentiate it in only some of several.
    return unflatten(lax.custom_linear_solve(lambda t: t, flat, lambda _, t: t, transposed))
