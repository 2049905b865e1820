"""The derivative of an equilibrium, by one rule for every method and every kind of game.

An equilibrium solves G(ω) = ω − J(ω − ΓBω) = 0, so its tangent solves ∂G/∂ω·dω = −dG.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from .._base.checks import is_real
from .._base.control import exact_products, when, when_alone
from .._base.linear import MOST_DENSE, Operator, as_matrix, bicgstab, gmres
from .._base.pytree import Pytree
from .._base.vectors import Point
from .._inclusion.inclusion import Inclusion, each
from .._inclusion.residual import yardsticks
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .._methods.clearing import Clearing

MOST_DIRECT = 40  # unknowns; above this an iterative solve is tried first


class Verdict(Pytree):
    """What the derivative needs to know of a solve. None of it is differentiated."""

    scaling: Scaling
    residual: Array
    tol: Array
    success: Array
    clearing: Clearing | None = None


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def differentiable(on_failure: str, inclusion: Inclusion, point: Point, verdict: Verdict) -> Point:
    """Return the point, with the derivative that it has as a solution of the inclusion."""
    return point


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
def _tangent(on_failure: str, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    inclusion, _, verdict = primals
    point = differentiable(on_failure, *primals)  # so that higher derivatives use this rule too
    moving = {
        index: tangent
        for index, tangent in enumerate(jax.tree.leaves(tangents[0]))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero) and is_real(tangent)
    }
    return point, _response(on_failure, inclusion, point, verdict, moving)


# Reverse mode rebuilds the linear system, which is faster than storing it for every game.
@functools.partial(jax.checkpoint, static_argnums=(0,), prevent_cse=False)
def _response(
    on_failure: str, inclusion: Inclusion, point: Point, verdict: Verdict, moving: dict[int, Array]
) -> Point:
    """The point's tangent, for the tangents of some leaves of the inclusion."""
    leaves, structure = jax.tree.flatten(inclusion)

    def marked(tangent: Array) -> Array:
        """Apply the policy on failure. Reverse mode needs it on the inputs too."""
        if on_failure == "zero":
            return jnp.where(verdict.success, tangent, 0)
        return tangent * jnp.where(verdict.success, 1.0, jnp.nan)

    moving = jax.tree.map(marked, moving)
    with exact_products():  # an enclosing context does not reach a derivative rule
        steps, tilt = _frame(*lax.stop_gradient((inclusion, point, verdict)))
        root = steps.map(jnp.sqrt)
        unravel = ravel_pytree(point)[1]

        def equation(data: dict[int, Array], point: Point) -> Array:
            game = jax.tree.unflatten(structure, [data.get(i, v) for i, v in enumerate(leaves)])
            ahead = point - steps * game.forward(game.nudged(point)) + tilt
            return ravel_pytree((point - game.backward(ahead, steps)) / root)[0]

        data = {index: leaves[index] for index in moving}
        _, drive = jax.jvp(lambda data: equation(data, point), (data,), (moving,))
        _, jacobian = jax.linearize(lambda point: equation(data, point), point)
        solve = functools.partial(_solve, n_primal=point.primal.size, tol=_accuracy(verdict, point))
        guesses = _guesses(*lax.stop_gradient((verdict.clearing, inclusion, point, steps, tilt)))
        solves = (functools.partial(solve, guess=guess) for guess in guesses)
        scaled = lax.custom_linear_solve(lambda v: jacobian(unravel(v) * root), -drive, *solves)

    return (unravel(scaled) * root).map(marked)


def _accuracy(verdict: Verdict, point: Point) -> Array:
    """The linear solve's goal, which is 0 where the solve failed and nothing is worth doing."""
    goal = jnp.clip(10 * lax.stop_gradient(verdict.tol), point.eps**0.8, point.eps**0.5)
    return jnp.where(verdict.success, goal, 0)


def _frame(inclusion: Inclusion, point: Point, verdict: Verdict) -> tuple[Point, Point]:
    """The steps Γ, and a tilt that makes whatever is active within the solve's error count so.

    Without the tilt, rounding would choose the side of a kink.
    """
    scaling, x = verdict.scaling, point.primal
    steps = Tuning.guess(scaling).steps(scaling, caution=0.5)
    steps = inclusion.tie(Point(2 * steps.primal, steps.dual))  # halves BiCGSTAB's iterations
    values = inclusion.constraints(x)
    length, rate = yardsticks(inclusion, scaling, point, inclusion.gradient(x), values, verdict.tol)
    lower, upper = inclusion.bounds()
    outward = Point(
        x.map(lambda x, low, high: jnp.where(high - x < x - low, 1.0, -1.0), lower, upper),
        each(inclusion.duals, lambda dual, c: dual._outward(c), values),
    )
    share = jnp.minimum(10 * verdict.residual + 100 * point.eps, 1e-3)
    return steps, outward * length * (1 + steps / rate) * share


def _guesses(
    clearing: Clearing | None, inclusion: Inclusion, point: Point, steps: Point, tilt: Point
) -> tuple[Operator | None, Operator | None]:
    """The system's inverse and its transpose, if each market can be solved for on its own."""
    if clearing is None or clearing.coupled:
        return None, None
    ahead, ones = point - steps * inclusion.forward(point) + tilt, point.map(jnp.ones_like)
    _, free = jax.jvp(lambda ahead: inclusion.backward(ahead, steps), (ahead,), (ones,))
    root, (flat, unravel) = steps.map(jnp.sqrt), ravel_pytree(point)

    def inverse(target: Array) -> Array:
        return ravel_pytree(clearing.undo(free, steps, unravel(target) * root) / root)[0]

    return inverse, lambda target: jax.linear_transpose(inverse, flat)(target)[0]


def _solve(
    operator: Operator, target: Array, n_primal: int, tol: Array, guess: Operator | None
) -> Array:
    """Solve a system that may be singular, or return NaN.

    Only the multipliers' rows may be left unsolved, as copies of a constraint that move apart
    leave them. A least-squares solution then shares the effect between the copies.
    """
    size, norm = len(target), jnp.linalg.norm(target)
    allowed = jnp.maximum(30 * tol, jnp.finfo(target.dtype).eps ** 0.5) * norm

    def thorough(_: Any) -> tuple[Array, Array]:
        if size > MOST_DENSE:
            return judged(gmres(operator, target, tol, depth=50, cycles=200)[0], allowed)
        matrix = jnp.nan_to_num(as_matrix(operator, target))
        solution = jnp.linalg.lstsq(matrix, target, jnp.finfo(target.dtype).eps ** 0.75)[0]
        return solution, jnp.linalg.norm((operator(solution) - target)[:n_primal]) <= allowed

    def judged(solution: Array, goal: Array) -> tuple[Array, Array]:
        return solution, jnp.linalg.norm(operator(solution) - target) <= goal

    def iterative(_: Any) -> tuple[Array, Array]:
        return judged(bicgstab(operator, target, tol, most=min(size, 2000)), allowed)

    if size <= MOST_DIRECT:
        solution, solved = thorough(None)
    else:
        hopeful = (tol > 0) & jnp.isfinite(norm)
        if guess is None:
            solution, solved = iterative(None)
        else:
            solution, solved = judged(guess(target), tol * norm)
            solution, solved = when(hopeful & ~solved, iterative, (solution, solved))
        solution, solved = when_alone(hopeful & ~solved, thorough, (solution, solved))
    return jnp.where(solved, solution, jnp.nan)
