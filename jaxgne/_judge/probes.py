"""Gradients beside a point.

They expose a gradient that vanishes only at a tie or by underflow, or that stiff terms hide.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._base.vectors import finite_or, positive_or
from .._newton.complementarity import Complementarity
from .._newton.system import System

RATIO = 3  # between the distances of far probes
FAR = 40  # probes towards the origin, and half as many to either side
INVERSE_STEPS = 4  # enough to leave only rounding of the stiff directions, in float32 too
AGREEMENT = 0.05  # between a curvature and its differences, which rounding rarely meets by chance


def is_flat(problem: Complementarity, terms: Array) -> Array:
    """The decisions whose conditions have underflowed."""
    return problem.is_decision & (terms < jnp.finfo(terms.dtype).tiny / problem.eps**2)


def find_descent(
    problem: Complementarity, omega: Array, forces: Array, length: Array, terms: Array, tol: Array
) -> tuple[Array, Array]:
    """Whether some cost still falls at a probe, in the direction that led there, and that probe.

    All decisions are probed a hair to either side. Those whose conditions have no terms at all are
    probed at every distance too.
    """
    eps, decision, own = problem.eps, problem.is_decision, problem.inclusion.own
    flat = is_flat(problem, terms)
    length, origin = positive_or(length, 1), problem.admit(0 * omega)
    here = problem.profile(problem.cut(problem.nudged(omega))[0])
    slopes = own and own.gradient(here, here)

    def forces_at(probe: Array) -> Array:
        """Where there are costs, each player moves alone."""
        if own is None:
            return problem.forward(probe)
        change = own.gradient(problem.profile(problem.cut(probe)[0]), here) - slopes
        rest = len(problem.unfolding.decisions) - len(change.parts)
        return forces + problem.join(
            [*change.parts, *[0] * rest], [0] * len(problem.unfolding.multipliers)
        )

    def look(carry: tuple) -> tuple:
        index = carry[2].astype(omega.dtype)
        side, beyond = 1 - 2 * (index % 2), index - 2 - FAR
        inward = origin + (omega - origin) * RATIO ** (1 - index)
        outward = omega + side * length * RATIO ** (beyond // 2 - FAR / 4)
        far = jnp.where(flat, jnp.where(beyond < 0, inward, outward), omega)
        probe = problem.admit(
            jnp.where(index < 2, omega + decision * side * eps**0.5 * length, far)
        )
        rise = jnp.sign(probe - omega) * forces_at(problem.nudged(probe))
        falls = decision & (rise < -(eps**0.25 + 2 * tol) * terms - jnp.finfo(omega.dtype).tiny)
        return jnp.any(falls), jnp.where(falls, probe, omega), carry[2] + 1

    count = jnp.where(jnp.any(flat), 2 + 2 * FAR, 2)
    first = (jnp.asarray(False), omega, jnp.int32(0))
    return lax.while_loop(lambda carry: ~carry[0] & (carry[2] < count), look, first)[:2]


def soft_step(problem: Complementarity, omega: Array, direction: Array, length: Array) -> Array:
    """Newton's step along a direction that the Jacobian, once rounded, takes to 0.

    That is so along a continuum of solutions, but also across a large penalty. The game's own
    functions tell them apart, since only a real curvature agrees with the change of the forces.
    The step is 0 if it does not.
    """
    direction *= problem.is_decision
    move = finite_or(direction / jnp.max(finite_or(abs(direction) / length)))
    room = jnp.minimum(omega - problem.lower, problem.upper - omega) / abs(move)
    longest = 1.0 if problem.affine else problem.eps**0.2  # over which the curvature is constant
    move *= jnp.min(jnp.where(problem.is_decision & (room > 0), room, longest), initial=longest)

    def along(share: Array) -> tuple[Array, Array]:
        probe = problem.nudged(problem.admit(omega + share * move))
        forces, rates = jax.jvp(problem.forward, (probe,), (move,))
        return move @ forces, move @ jnp.where(move == 0, 0, rates)

    slopes, (_, curvature, _) = jax.vmap(along)(jnp.asarray([-1, 0, 1], omega.dtype))
    noise = jnp.max(abs(jnp.diff(slopes) - curvature))
    # Where the gradient hardly changes, its rounding stays too, and the differences miss it.
    gradient = finite_or(problem.gradient(problem.cut(problem.nudged(omega))[0]))
    rounding = problem.eps * jnp.vdot(abs(gradient), problem.cut(abs(move))[0])
    real = (noise < AGREEMENT * curvature) & (abs(slopes[1]) > 3 * jnp.maximum(noise, rounding))
    return jnp.where(real, -slopes[1] / curvature * move, 0)


def hidden_step(
    problem: Complementarity, system: System, omega: Array, forces: Array, length: Array
) -> Array:
    """The ``soft_step`` along the system's softest answer to some forces, by inverse iteration."""

    def soften(_: Array, direction: Array) -> Array:
        return system.correction(system.stiffness * direction / system.extent(direction))

    direction = (
        lax.fori_loop(0, INVERSE_STEPS, soften, forces / system.stiffness) * problem.is_decision
    )
    left = system.defect(0 * direction, direction, system.product(direction))
    is_soft = system.size(left) < problem.eps**0.4 * system.extent(direction)
    return jnp.where(is_soft, soft_step(problem, omega, direction, length), 0)
