"""What a method is: one step, and a way to choose its sizes."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.arrays import positive_or
from .._base.checks import as_real, require
from .._base.pytree import Pytree
from .._linalg.vectors import Point, Vector
from .._problem.inclusion import Inclusion
from .._problem.steps.constants import lipschitz
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .._problem.topology import Coordinator

BLOCKS = ("x", "strategies", "multipliers", "private", "consensus")

Step = tuple[Point, Any]  # the next point, and the next memory


@jax.tree_util.register_static
class Rule(str):
    """The name of a step rule: part of a method's structure, where numbers are its leaves."""


class State(Pytree):
    point: Point
    memory: Any  # whatever else the next step needs


class Method(Pytree):
    """A splitting method. A subclass defines ``step``, and ``init`` if it has a memory.

    ``steps`` is ``"auto"`` (scaled to the game and adapted while solving), ``"theory"`` (the
    paper's rule, with constants measured at the start), one number, or a dict with a number or an
    array for each of the blocks ``"x"``, ``"strategies"``, ``"multipliers"``, ``"private"`` and
    ``"consensus"`` that the game has.
    """

    steps: Any = "auto"

    step_limit: ClassVar[float] = 0.5  # converges while step × Lipschitz constant stays below this
    evaluations: ClassVar[int] = 1  # of the pseudogradient, in one step
    rounds: ClassVar[int] = 1  # of communication, in one step
    averaged: ClassVar[bool] = False  # whether a step is an averaged map of the point alone

    _auto_share: ClassVar[float] = 0.7  # of the limit, at which the fastest modes hardly decay
    _consensus: ClassVar[str] = "damped"  # the form of the inclusion on a network
    _cocoercive: ClassVar[bool] = False  # whether the steps rest on F being so
    _restarts: ClassVar[bool] = False  # whether automatic steps restart and follow faces
    _selects: ClassVar[bool] = False  # whether it follows an objective
    _assumption: ClassVar[str] = ""  # about a game's numbers, which ``_meets_assumption`` tests

    def __post_init__(self) -> None:
        self._set(steps=as_steps(self.steps))

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        """The memory with which the first step begins."""
        return None

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        """The next point and memory."""
        raise NotImplementedError(f"{type(self).__name__} must define step.")

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        """Automatic steps. A wrapper may ask for ``margin`` times the room for F."""
        # ‖Γ^½ B Γ^½‖ < 1 holds if 1/α > ℓ + β‖A‖².
        return tuning.steps(scaling, caution=margin) * (self._auto_share * self.step_limit)

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        bound = self.step_limit / lipschitz(inclusion.forward, point)
        return point.full(positive_or(0.98 * bound / margin, 1))

    def _tie(self, inclusion: Inclusion, steps: Point) -> Point:
        return inclusion.tie(steps)

    @property
    def _core(self) -> "Method":
        """The method inside a wrapper."""
        return self

    def _prepare(
        self,
        topology: Coordinator,
        units: Scaling,
        tuning: Tuning,
        fixed: Point | None,
        point: Point,
    ) -> tuple[Inclusion, Any]:
        """The inclusion and the steps for ``step``."""
        inclusion, steps = topology.inclusion, fixed
        if steps is None:
            steps = self._tie(inclusion, self._tuned_steps(inclusion, units, tuning))
            inclusion, steps = topology.tuned(steps, self._core.step_limit)
        return inclusion, self._plan(inclusion, units, tuning, steps, point)

    def _plan(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, steps: Point, point: Point
    ) -> Any:
        """What ``step`` gets as its steps, until the next check."""
        return steps

    def _check(self, inclusion: Inclusion) -> None:
        """Refuse a game that the method does not suit."""

    def _meets_assumption(self, inclusion: Inclusion) -> Array:
        raise NotImplementedError

    def _hints(self, memory: Any) -> Vector | None:
        """The hints from the last projection, if the method keeps them."""
        return None

    def _inner_steps(self, memory: Any) -> Any:
        """The iterations of an inner method so far, if there is one."""
        return None

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        """Evaluations and rounds, for these iterations and the inner work within them."""
        return iterations * self.evaluations + extra, iterations * self.rounds

    def _move(self, inclusion: Inclusion, before: Point, after: Point) -> Array:
        return (after - before).peak()

    @property
    def _adapts(self) -> bool:
        return isinstance(self.steps, Rule) and self.steps == "auto"

    def _fixed_steps(self, inclusion: Inclusion, point: Point) -> Point | None:
        """The steps, if they do not adapt."""
        if self._adapts:
            return None
        if isinstance(self.steps, Rule):
            return self._tie(inclusion, self._theory_steps(inclusion, inclusion.nudged(point)))
        parts, structure = jax.tree.flatten(point)
        steps = map(self._block_steps, inclusion.kinds, parts)
        return self._tie(inclusion, jax.tree.unflatten(structure, list(steps)))

    def _block_steps(self, kind: str, part: Array) -> Array:
        if not isinstance(self.steps, dict):
            return jnp.full_like(part, self.steps)
        if kind not in self.steps:
            raise ValueError(f"steps needs the key {kind!r} for this game.")
        steps = jnp.asarray(self.steps[kind], part.dtype)
        if steps.size == part.size:
            return steps.reshape(part.shape)
        if steps.shape != part.shape[: steps.ndim]:
            raise ValueError(
                f"steps[{kind!r}] has shape {steps.shape}, but must hold one number, one per agent "
                f"or one per entry of a block of shape {part.shape}."
            )
        return jnp.broadcast_to(steps[(..., *[None] * (part.ndim - steps.ndim))], part.shape)


def as_steps(steps: Any) -> Any:
    if isinstance(steps, str):
        if steps not in ("auto", "theory"):
            raise ValueError(f'steps must be "auto", "theory" or numbers, not {steps!r}.')
        return Rule(steps)
    if isinstance(steps, dict):
        if unknown := [key for key in steps if key not in BLOCKS]:
            raise ValueError(f"steps has the key {unknown[0]!r}. The keys are {BLOCKS}.")
        return {key: _as_step(f"steps[{key!r}]", value) for key, value in steps.items()}
    if np.ndim(steps := _as_step("steps", steps)) > 0:
        raise ValueError('Give arrays of steps by block, as in {"x": ..., "multipliers": ...}.')
    return steps


def _as_step(name: str, value: Any) -> Any:
    value = as_real(name, value)
    require(lambda step: step > 0, f"{name} must be positive", value)
    return value


def as_setting(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> Any:
    """Check one number in (low, high), or in [low, high) if ``closed``."""
    if np.ndim(value := as_real(name, value)) > 0:
        raise ValueError(f"{name} must be one number.")
    wanted = f"{name} must lie in {'[' if closed else '('}{low:g}, {high:.3g})"
    require(lambda v: ((v > low) | (closed & (v == low))) & (v < high), wanted, value)
    return value
