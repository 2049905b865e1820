"""Forward-backward-forward splitting."""

from typing import Any

from .._base.pytree import static
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Method, Step


class FBF(Method):
    """Tseng's forward-backward-forward splitting, for any monotone game.

        u = J(ω − ΓBω),    ω⁺ = u + Γ(Bω − Bu),    γ < 1/ℓ_B

    ω⁺ may leave the local sets. For costs that are undefined there, ``project=True`` brings it
    back. Franci, Staudigl and Grammatico (2020), Algorithm 2; projected, Belgioioso and
    Grammatico (2023), Algorithm 4.
    """

    project: bool = static(default=False)

    step_limit = 1.0
    evaluations = 2
    rounds = 2

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        push = inclusion.forward(point)
        trial = inclusion.backward(point - steps * push, steps)
        new = trial + steps * (push - inclusion.forward(trial))
        # With steps this short, nonsmooth costs and bounds on c have no say in the resolvent.
        return inclusion.backward(new, steps * new.eps**2) if self.project else new, None

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        """Inertia needs room for all of B, and not for F alone."""
        return super()._tuned_steps(inclusion, scaling, tuning) / margin
