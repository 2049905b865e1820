"""FoRB with a projection onto each agent's whole local set."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .base import Method, Step
from .forb import FoRB
from .preconditioned_fb import PreconditionedFB
from .subgame import DoubleLayer


class ProjectedFoRB(DoubleLayer):
    """FoRB that keeps the local constraints by projection, for any monotone game.

        x⁺ = proj_Ω(x − α(2ξ − ξ⁻)),    ξ = Fx + Aᵀλ
        λ⁺ = [λ + β(A(2x − x⁻) − b)]₊

    Ω is each agent's whole local set, in which a ``MixedGame``'s ``local`` constraints hold too.
    The method ``inner`` finds that projection. Ananduta and Grammatico (2022), section 4.3.
    """

    inner: Method = dataclasses.field(default_factory=PreconditionedFB)

    _auto_share = FoRB._auto_share
    _consensus = FoRB._consensus

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        shared, view = inclusion.shared_view(point)
        return super().init(inclusion, point), shared.forward(view)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        (count, earlier), (shared, view) = memory, inclusion.shared_view(point)
        push = shared.forward(view)
        reflected, sizes = 2 * push - earlier, inclusion.shared_view(steps.outer)[1]
        new, count = self._solve(inclusion, lambda _: reflected.primal, point, count, steps)
        prices = shared.project_dual(view.dual - sizes.dual * reflected.dual, sizes.dual)
        return Point(new.primal, inclusion.with_duals("multipliers", prices, new.dual)), (
            count,
            push,
        )

    def _smooth_part(self, inclusion: Inclusion, point: Point) -> Callable[[Vector], Vector]:
        return lambda y: y.full(0)

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        return point.full(FoRB()._theory_steps(*inclusion.shared_view(point)).peak())

    def _inner_steps(self, memory: Any) -> None:
        return None

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return iterations, iterations

    def _move(self, inclusion: Inclusion, before: Point, after: Point) -> Array:
        return inclusion.shared_view(after - before)[1].peak()
