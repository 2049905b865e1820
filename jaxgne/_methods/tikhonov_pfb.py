"""Equilibrium selection by Tikhonov regularisation."""

from typing import Any

import jax.numpy as jnp

from .._base.pytree import select
from .._base.vectors import Point
from .._inclusion.constants import dominant_steps, lipschitz
from .._inclusion.inclusion import Inclusion
from .._inclusion.scaling import Scaling
from .._inclusion.tuning import Tuning
from .base import Step, as_setting
from .preconditioned_fb import Preconditioned


class TikhonovPFB(Preconditioned):
    """For ``select``: proximal steps on F + γ_k∇φ, each solved by preconditioned FB steps.

        0 ∈ (N + B + γ_k∇φ + α(· − ω^k))(ω^{k+1}),  to within ε_k
        γ_k = weight / k^decay,    ε_k = accuracy / k^(decay·accuracy_decay)

    α is ``proximal``; automatic steps choose it themselves. Each inner step counts as an
    iteration. Benenati, Ananduta and Grammatico (2023), Algorithm 1.
    """

    weight: Any = 1e-3
    decay: Any = 0.6
    proximal: Any = 1.0
    accuracy: Any = 1e-3
    accuracy_decay: Any = 2.0

    _selects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("weight", "proximal", "accuracy", "accuracy_decay"):
            self._set(**{name: as_setting(name, getattr(self, name), 0, jnp.inf)})
        self._set(decay=as_setting("decay", self.decay, 0, 1.001))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return point, jnp.int32(1)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        assert inclusion.objective is not None
        (center, k), x = memory, point.primal
        share = k.astype(point.dtype) ** -self.decay
        gradient = inclusion.gradient(x) + inclusion.objective(x) * (self.weight * share)
        weight = steps.full(0.3) if self._adapts else steps * self.proximal
        new = self._sweep(inclusion, point, gradient, steps, point - weight * (point - center))
        # Each step contracts the error by about half the least weight, which bounds what is left.
        left = ((new - point) / steps.map(jnp.sqrt)).norm() * 2 * (1 / weight).peak()
        done = left <= self.accuracy * share**self.accuracy_decay
        return new, (select(done, new, center), k + done)

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        return tuning.steps(scaling, caution=1) * 0.5

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        assert inclusion.objective is not None
        bend = self.weight * lipschitz(inclusion.objective, point.primal)
        constant = lipschitz(inclusion.uncoupled, point) + bend + self.proximal
        widest = (1 / dominant_steps(inclusion, point, 0)).peak()
        return dominant_steps(
            inclusion, point, jnp.maximum(constant**2 / self.proximal, 2 * widest)
        )
