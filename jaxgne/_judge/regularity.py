"""The quick verdict, for a point at which nothing is in doubt."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.control import when
from .._newton.complementarity import Complementarity
from .._newton.model import Model
from .._newton.system import System
from .probes import find_descent, hidden_step, is_flat
from .residual import Sizes, is_rounding, is_short, residual


def is_regular_solution(
    problem: Complementarity, model: Model, system: System, step: Array, tol: Array, most: Array
) -> Array:
    """The residual, or infinity unless x is well determined and each player's problem is convex.

    ``system`` is that of the point's active set, and ``step`` is Newton's step. No unknown counts
    for more than ``most`` in the sizes.
    """
    sizes, inclusion, eps = Sizes.of(problem, model, tol, most), problem.inclusion, problem.eps
    noise = np.random.default_rng(0).uniform(-1, 1, problem.size).astype(problem.dtype)
    push = jnp.where(problem.is_decision & ~system.given, noise / system.scale, 0)
    softness = system.extent(problem.is_decision * system.correction(push))
    sound = softness * jnp.maximum(10 * system.regularisation, 10 * eps / tol**0.75) < 1
    sound &= is_short(problem, sizes, step, tol**0.75)
    if problem.affine:
        sound = when(
            ~sound, lambda _: _lies_in_continuum(problem, model, system, sizes, tol), sound
        )
    if inclusion.own is not None:
        sound &= model.jacobian.is_convex(problem.owners, eps**0.5 * system.stiffness)
    if not problem.affine:
        terms = sizes.terms(problem, model)
        sound &= ~jnp.any(is_flat(problem, terms))
        if not inclusion.smooth:
            sound &= ~find_descent(problem, model.omega, model.forces, sizes.length, terms, tol)[0]
    return jnp.where(sound, residual(problem, model, sizes), jnp.inf)


def _lies_in_continuum(
    problem: Complementarity, model: Model, system: System, sizes: Sizes, tol: Array
) -> Array:
    """Whether the game's own functions leave only rounding, and no stiff term hides a step."""
    model = model._replace(forces=problem.forward(model.omega))
    unmet = jnp.where(problem.is_decision & ~system.given, model.forces, 0)
    step = hidden_step(problem, system, model.omega, unmet, sizes.length)
    exact = is_rounding(problem, model, sizes, sizes.terms(problem, model))
    return exact & is_short(problem, sizes, step, tol**0.75)
