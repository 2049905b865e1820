"""Iterative Tikhonov regularisation."""

from typing import Any

import jax.numpy as jnp

from .._base.checks import require
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .base import Method, Step, as_setting


class IterativeTikhonov(Method):
    """Forward-backward steps with a vanishing regularisation, for any monotone game.

        ω⁺ = J(ω − Γ_k(Bω + ε_k·ω)),    Γ_k = Γ / k^step_decay,    ε_k = weight / (Γ·k^weight_decay)

    The steps must vanish faster than the weights. The residual falls only as ε_k does, so expect
    about 1e-2. Belgioioso and Grammatico (2023), Algorithm 2.
    """

    weight: Any = 0.05
    step_decay: Any = 0.51
    weight_decay: Any = 0.48

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(weight=as_setting("weight", self.weight, 0, 1))
        self._set(step_decay=as_setting("step_decay", self.step_decay, 0, 1))
        self._set(weight_decay=as_setting("weight_decay", self.weight_decay, 0, 1))
        message = "step_decay must exceed weight_decay, and their sum be at most 1"
        require(lambda a, b: (a > b) & (a + b <= 1), message, self.step_decay, self.weight_decay)

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return jnp.int32(1)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        k = memory.astype(point.dtype)
        share, weight = k**-self.step_decay, self.weight * k**-self.weight_decay
        ahead = point - (steps * inclusion.forward(point) + point * weight) * share
        return inclusion.backward(ahead, steps * share), memory + 1
