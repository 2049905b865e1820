"""Forward-backward-half-forward splitting."""

from typing import Any

import jax.numpy as jnp

from .._base.arrays import positive_or
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import cocoercivity, lipschitz
from .base import Method, Step


class FBHF(Method):
    """Forward-backward-half-forward splitting, for a θ-cocoercive pseudogradient.

        u = J(ω − ΓBω),    ω⁺ = u + Γ(Sω − Su),    γ < 4θ / (1 + √(1 + 16θ²ℓ_S²))

    S is the constraints' part of B, so the pseudogradient is evaluated only once. Franci, Staudigl
    and Grammatico (2020), Algorithm 3, with the step bound of the theorem on which it rests.
    """

    step_limit = 1.0
    rounds = 2
    _auto_share = 0.85
    _cocoercive = True

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        coupling = inclusion.coupling(point)
        trial = inclusion.backward(point - steps * (inclusion.uncoupled(point) + coupling), steps)
        return trial + steps * (coupling - inclusion.coupling(trial)), None

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        inverse = 1 / cocoercivity(inclusion, point)
        bound = 4 / (inverse + jnp.hypot(inverse, 4 * lipschitz(inclusion.coupling, point)))
        return point.full(positive_or(0.98 * bound, 1))
