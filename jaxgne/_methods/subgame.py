"""Methods whose step solves a strongly monotone subgame with an inner method."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from .._base.pytree import Pytree
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.scaling import Scaling, measure
from .._problem.steps.tuning import Tuning
from .base import Method, as_setting
from .preconditioned_forb import PreconditionedFoRB

MOST_INNER = 10_000  # iterations on one subgame
DECAY = 1.1  # the k-th subgame's relative tolerance is accuracy / k^DECAY, which is summable


class Plan(Pytree):
    outer: Point
    inner: Point
    inner_plan: Any


class Count(Pytree):
    subgames: Array
    inner: Array


class DoubleLayer(Method):
    """The subgame has the pseudogradient G(y) + (y − x)/α, the local sets and constraints, and the
    nonsmooth costs. ``inner`` stops once its step is ``accuracy`` / k^1.1 of its whole move.
    """

    inner: Method = dataclasses.field(default_factory=PreconditionedFoRB)
    accuracy: Any = 0.1

    _consensus = "incidence"
    _local: ClassVar[bool] = False  # whether each agent solves its part of the subgame alone

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.inner, Method):
            raise TypeError(f"inner must be a method such as FoRB(), not {self.inner!r}.")
        if self.inner._selects:
            raise TypeError(f"{type(self.inner).__name__} is for select, and cannot be inner.")
        self._set(accuracy=as_setting("accuracy", self.accuracy, 0, 1, closed=True))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return Count(jnp.int32(0), jnp.int32(0))

    def _smooth_part(self, inclusion: Inclusion, point: Point) -> Callable[[Vector], Vector]:
        """G for a step from this point, up to a constant."""
        raise NotImplementedError

    def _plan(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, steps: Point, point: Point
    ) -> Plan:
        subgame = _subgame(inclusion, self._smooth_part(inclusion, point), point, steps)
        start = Point(point.primal, inclusion.duals_of("private", point.dual))
        units = measure(subgame, start, start)
        safe = Tuning.safe(units)._replace(stiffness=jnp.maximum(tuning.stiffness, 1))
        inner = self.inner._fixed_steps(subgame, start)
        inner = inner or self.inner._tie(subgame, self.inner._tuned_steps(subgame, units, safe))
        return Plan(steps, inner, self.inner._plan(subgame, units, safe, inner, start))

    def _solve(
        self,
        inclusion: Inclusion,
        gradient: Callable[[Vector], Vector],
        point: Point,
        count: Count,
        plan: Plan,
    ) -> tuple[Point, Count]:
        """The subgame's decisions and private multipliers, beside the point's shared ones."""
        subgame = _subgame(inclusion, gradient, point, plan.outer)
        # No cost touches the consensus variables, so their part has a closed form.
        x = point.primal
        x = inclusion.with_consensus(x - plan.outer.primal * gradient(x), x)
        start = Point(x, inclusion.duals_of("private", point.dual))
        tolerance = self.accuracy * (count.subgames + 1).astype(point.dtype) ** -DECAY

        def size(vector: Point) -> Array:
            return jnp.sqrt((vector * vector / plan.inner).sum())

        def improve(carry: tuple) -> tuple:
            old, memory, spent, last_move, _ = carry
            new, memory = self.inner.step(subgame, old, memory, plan.inner_plan)
            move, rounding = size(new - old), new.eps * size(new)
            going = move > tolerance * size(new - start) + 4 * rounding
            going &= (move < last_move) | (move > 1000 * rounding)  # or else it is noise
            return new, memory, spent + 1, move, going & (spent < MOST_INNER)

        memory, far = self.inner.init(subgame, start), jnp.asarray(jnp.inf, point.dtype)
        first = (start, memory, jnp.int32(0), far, jnp.asarray(True))
        end, _, spent, *_ = lax.while_loop(lambda carry: carry[-1], improve, first)
        multipliers = inclusion.with_duals("private", end.dual, point.dual)
        return Point(end.primal, multipliers), Count(count.subgames + 1, count.inner + spent)

    def _inner_steps(self, memory: Any) -> Any:
        return memory.inner

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        evaluations, _ = self.inner._work(extra, 0 * extra, False)
        return evaluations, iterations * (1 + networked) + (0 if self._local else evaluations)


def _subgame(
    inclusion: Inclusion, gradient: Callable[[Vector], Vector], center: Point, steps: Point
) -> Inclusion:
    def pulled(y: Vector) -> Vector:
        return gradient(y) + (y - center.primal) / steps.primal

    return inclusion.only("private")._replace(gradient=pulled, affine_gradient=inclusion.affine)
