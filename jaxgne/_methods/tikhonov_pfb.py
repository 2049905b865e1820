"""Equilibrium selection by Tikhonov regularisation."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._base.pytree import select
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import dominant_steps, lipschitz, row_sums
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Step, as_setting
from .hsdm import objective_slope
from .preconditioned_fb import Preconditioned


class TikhonovPFB(Preconditioned):
    """For ``select``: proximal steps on F + γ_k∇φ, each solved by preconditioned FB steps.

        0 ∈ (N + B + γ_k∇φ + α(· − ω^k))(ω^{k+1}),  to within ε_k
        γ_k = weight / k^decay,    ε_k = accuracy / k^(decay·accuracy_decay)

    α is ``proximal``; automatic steps choose it themselves. ``dual_weight`` θ adds θ(‖λ‖² + ‖z‖²)
    to φ. Each inner step counts as an iteration. With steps that contract by the paper's factor
    √β, as ``"theory"`` does, they end at ‖y⁺ − y‖_Φ ≤ (1 − √β)ε_k, and else by an estimate of that
    factor. Benenati, Ananduta and Grammatico (2023), Algorithm 1.
    """

    weight: Any = 1e-3
    decay: Any = 0.6
    proximal: Any = 1.0
    accuracy: Any = 1e-3
    accuracy_decay: Any = 2.0
    dual_weight: Any = 0.0

    _selects = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("weight", "proximal", "accuracy", "accuracy_decay"):
            self._set(**{name: as_setting(name, getattr(self, name), 0, jnp.inf)})
        self._set(decay=as_setting("decay", self.decay, 0, 1.001))
        self._set(dual_weight=as_setting("dual_weight", self.dual_weight, 0, jnp.inf, closed=True))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        steps = self._fixed_steps(inclusion, point)
        factor = 1.0 if steps is None else self._contraction(inclusion, point, steps)
        return point, jnp.int32(1), jnp.asarray(factor, point.dtype)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        center, k, factor = memory
        share = k.astype(point.dtype) ** -self.decay
        slope = objective_slope(inclusion, point, self.dual_weight) * (self.weight * share)
        weight = steps.full(0.3) if self._adapts else steps * self.proximal
        start = point - weight * (point - center) - steps * slope
        new = self._sweep(inclusion, point, inclusion.gradient(point.primal), steps, start)
        move, values = new - point, inclusion.constraints
        square = (move * move / steps).sum()
        coupled = 2 * (move.dual * (values(new.primal) - values(point.primal))).sum()
        left = jnp.where(
            factor < 1,
            jnp.sqrt(abs(square - coupled)) / (1 - factor),
            jnp.sqrt(square) * 2 * (1 / weight).peak(),  # contraction by half the least weight
        )
        done = left <= self.accuracy * share**self.accuracy_decay
        return new, (select(done, new, center), k + done, factor)

    def _lipschitz(self, inclusion: Inclusion, point: Point) -> Array:
        """The paper's L_G."""
        assert inclusion.objective is not None
        bend = jnp.maximum(lipschitz(inclusion.objective, point.primal), 2 * self.dual_weight)
        return lipschitz(inclusion.uncoupled, point) + self.weight * bend + self.proximal

    def _contraction(self, inclusion: Inclusion, point: Point, steps: Point) -> Array:
        """√β of Lemma 3, with Gershgorin's bounds on the spectrum of the preconditioner Φ."""
        sums, constant = (
            row_sums(inclusion, point),
            self._lipschitz(inclusion, inclusion.nudged(point)),
        )
        inverse_least = (1 / (1 / steps - sums).maximum(0)).peak()
        return jnp.sqrt(
            1 + (constant * inverse_least) ** 2 - 2 * self.proximal / (1 / steps + sums).peak()
        )

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        return tuning.steps(scaling, caution=1) * 0.5

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        stiffness = self._lipschitz(inclusion, point) ** 2 / self.proximal
        widest = (1 / dominant_steps(inclusion, point, 0)).peak()
        return dominant_steps(inclusion, point, jnp.maximum(stiffness, 2 * widest))
