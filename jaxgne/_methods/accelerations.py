"""Wrappers that speed up an averaged method by moving the point from which it steps."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_real, require
from .._linalg.vectors import Point
from .._problem.inclusion import Inclusion
from .._problem.steps.scaling import Scaling
from .._problem.steps.tuning import Tuning
from .base import Method, Step, as_setting, as_steps
from .fbf import FBF
from .preconditioned_fb import PreconditionedFB


class _Wrapper(Method):
    """The point that is reported is the wrapped method's result, which lies in the local sets."""

    method: Any = None
    factor: Any = None

    def _wrap(self, method: Method | None, factor: Any, steps: Any) -> None:
        method = PreconditionedFB() if method is None else method
        if not self._takes(method):
            raise TypeError(
                f"{type(self).__name__} needs an averaged method, such as PreconditionedFB() or "
                f"ProximalPoint(), not {method!r}."
            )
        self._set(method=method, factor=factor)
        self._set(steps=method.steps if steps is None else as_steps(steps))

    def _takes(self, method: Any) -> bool:
        return isinstance(method, Method) and method.averaged

    def _factor_after(self, count: Array) -> Any:
        """The last entry of a sequence holds for all later steps."""
        factors = jnp.atleast_1d(self.factor)
        return factors[jnp.minimum(count, len(factors)) - 1]

    def init(self, inclusion: Inclusion, point: Point) -> Any:
        return point, jnp.int32(0), self.method.init(inclusion, point)

    def step(self, inclusion: Inclusion, point: Point, memory: Any, steps: Any) -> Step:
        origin, count, inner = memory
        new, inner = self.method.step(inclusion, origin, inner, steps)
        return new, (self._next_origin(origin, point, new, count + 1), count + 1, inner)

    def _next_origin(self, origin: Point, old: Point, new: Point, count: Array) -> Point:
        raise NotImplementedError

    @property
    def _margin(self) -> Any:
        """How much more room for the cocoercive part the wrapped steps must leave."""
        raise NotImplementedError

    def _tuned_steps(
        self, inclusion: Inclusion, scaling: Scaling, tuning: Tuning, margin: Any = 1
    ) -> Point:
        return self.method._tuned_steps(inclusion, scaling, tuning, self._margin)

    def _theory_steps(self, inclusion: Inclusion, point: Point, margin: Any = 1) -> Point:
        return self.method._theory_steps(inclusion, point, self._margin)

    def _plan(self, *arguments: Any) -> Any:
        return self.method._plan(*arguments)

    def _check(self, inclusion: Inclusion) -> None:
        self.method._check(inclusion)

    def _inner_steps(self, memory: Any) -> Any:
        return self.method._inner_steps(memory[2])

    def _work(self, iterations: Array, extra: Array, networked: bool) -> tuple[Array, Array]:
        return self.method._work(iterations, extra, networked)

    @property
    def _core(self) -> Method:
        return self.method

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.method._replace(steps=self.steps)}, {self.factor})"


class Inertial(_Wrapper):
    """Steps from ω + θ(ω − ω⁻), for an ``inertia`` θ < 1/3.

    ``method`` is averaged, by default ``PreconditionedFB()``, or is ``FBF`` without ``project``.
    ``steps`` replaces its steps. ``inertia`` may be a sequence θ^k that never falls, whose last
    entry holds from then on. Belgioioso and Grammatico (2023), Algorithms 1B and 6, and Table I.
    """

    def __init__(self, method: Method | None = None, inertia: Any = 0.2, *, steps: Any = None):
        inertia = _as_schedule("inertia", inertia, 1 / 3, closed=True)
        require(lambda t: np.diff(np.atleast_1d(t)) >= 0, "inertia must never fall", inertia)
        self._wrap(method, inertia, steps)

    def _takes(self, method: Any) -> bool:
        return super()._takes(method) or (type(method) is FBF and not method.project)

    def _next_origin(self, origin: Point, old: Point, new: Point, count: Array) -> Point:
        return new + (new - old) * self._factor_after(count)

    @property
    def _margin(self) -> Any:
        most = jnp.max(self.factor)
        if isinstance(self.method, FBF):  # towards solutions its step is (1 + γℓ)/2-averaged
            return (1 - most + 2 * most**2) / (1 - 3 * most)
        return (1 - most) ** 2 / (1 - 3 * most)


class AlternatingInertial(_Wrapper):
    """Steps from ω + θ(ω − ω⁻) on odd iterations only, for an ``inertia`` θ < 1.

    ``method`` is averaged, by default ``PreconditionedFB()``, and ``steps`` replaces its steps.
    Belgioioso and Grammatico (2023), section IV-C.
    """

    def __init__(self, method: Method | None = None, inertia: Any = 0.5, *, steps: Any = None):
        self._wrap(method, as_setting("inertia", inertia, 0, 1, closed=True), steps)

    def _next_origin(self, origin: Point, old: Point, new: Point, count: Array) -> Point:
        return new + (new - old) * (self.factor * (count % 2))

    @property
    def _margin(self) -> Any:
        return 1 / (1 - self.factor)


class Relaxed(_Wrapper):
    """Steps from ω + θ(Tω − ω), for the method's step T and a ``relaxation`` θ < 2.

    ``relaxation`` may be a sequence θ^k, whose last entry holds from then on. The other arguments
    are those of ``AlternatingInertial``. Belgioioso and Grammatico (2023), Algorithm 6B; the ρ of
    Yi and Pavel.
    """

    def __init__(self, method: Method | None = None, relaxation: Any = 1.5, *, steps: Any = None):
        self._wrap(method, _as_schedule("relaxation", relaxation, 2), steps)

    def _next_origin(self, origin: Point, old: Point, new: Point, count: Array) -> Point:
        return origin + (new - origin) * self._factor_after(count)

    @property
    def _margin(self) -> Any:
        return 1 / (2 - jnp.max(self.factor))


def _as_schedule(name: str, value: Any, high: float, *, closed: bool = False) -> Any:
    """Check one number, or a sequence of them, as ``as_setting`` does."""
    value = as_real(name, value)
    if np.ndim(value) > 1 or np.size(value) == 0:
        raise ValueError(f"{name} must be one number, or a sequence with one for each step.")
    for extreme in (value.min(), value.max()) if np.ndim(value) else (value,):
        as_setting(name, extreme, 0, high, closed=closed)
    return value
