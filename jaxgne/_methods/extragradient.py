"""The extragradient method."""

from typing import Any

from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .base import Method, Step


class Extragradient(Method):
    """Korpelevich's extragradient method, for any monotone game.

    u = J(ω − ΓBω),    ω⁺ = J(ω − ΓBu),    γ < 1/ℓ_B
    """

    step_limit = 1.0
    evaluations = 2
    rounds = 2

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        trial = inclusion.backward(point - steps * inclusion.forward(point), steps)
        return inclusion.backward(point - steps * inclusion.forward(trial), steps), None
