"""Preconditioned forward-reflected-backward splitting."""

from typing import Any

from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import dominant_steps, lipschitz
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Step, as_setting
from .preconditioned_fb import Preconditioned


class PreconditionedFoRB(Preconditioned):
    """FoRB that updates the multipliers after the decisions, for any monotone game.

        x⁺ = J(x − α(2Fx − Fx⁻ + Aᵀλ) + θ(x − x⁻))
        λ⁺ = [λ + β(A(2x⁺ − x) − b) + θ(λ − λ⁻)]₊,    1/α > 2ℓ_F/(1 − 3θ) + β‖A‖²

    θ < 1/3 is the ``inertia``. Only F limits the steps by its Lipschitz constant, so they are
    longer than FoRB's. Belgioioso and Grammatico (2023), Algorithm 5.
    """

    inertia: Any = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(inertia=as_setting("inertia", self.inertia, 0, 1 / 3, closed=True))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return point, inclusion.gradient(point.primal)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        (earlier, old_gradient), gradient = memory, inclusion.gradient(point.primal)
        start = point + (point - earlier) * self.inertia
        new = self._sweep(inclusion, point, 2 * gradient - old_gradient, steps, start)
        return new, (point, gradient)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        # The printed inertia is not weighted by the preconditioner, so the coupling needs room too.
        return tuning.steps(scaling, caution=2.05) * (1 - 3 * self.inertia)

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        stiffness = 2 * lipschitz(inclusion.uncoupled, point) / (1 - 3 * self.inertia)
        return dominant_steps(inclusion, point, stiffness)
