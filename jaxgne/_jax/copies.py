"""Private copies of the NumPy arrays in a trace. JAX only refers to them, and they may change."""

import weakref
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from .._base.arrays import aligned_empty
from .jaxprs import AnyJaxpr, opened, replaced
from .rewriting import with_inner

# JAX reuses the trace of a jitted helper or a loop's body, so each is copied once.
_bodies: weakref.WeakKeyDictionary[AnyJaxpr, AnyJaxpr] = weakref.WeakKeyDictionary()


class Copies:
    """The copies for one game. An array that many of its functions read is held once."""

    def __init__(self) -> None:
        self._latest: dict[tuple[Any, ...], np.ndarray] = {}

    def of(self, traced: ClosedJaxpr) -> ClosedJaxpr:
        """The same trace, in which every NumPy array at every depth is a copy."""
        constants = list(map(self._array, opened(traced)[1]))
        return replaced(traced, constants, eqns=list(map(self._equation, traced.eqns)))

    def _array(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        place = value.ctypes.data, value.shape, value.dtype  # only a hint: the contents decide
        if place not in self._latest or not np.array_equal(self._latest[place], value):
            self._latest[place] = aligned_empty(value.shape, value.dtype)
            self._latest[place][...] = value
        return self._latest[place]

    def _equation(self, equation: JaxprEqn) -> JaxprEqn:
        return with_inner(equation, self._body).replace(invars=list(map(_atom, equation.invars)))

    def _body(self, jaxpr: Any) -> AnyJaxpr:
        if jaxpr not in _bodies:
            _bodies[jaxpr] = self.of(jaxpr)
        return _bodies[jaxpr]


def _atom(atom: Var | Literal) -> Var | Literal:
    if isinstance(atom, Literal) and isinstance(atom.val, np.ndarray):
        return Literal(atom.val.copy(), atom.aval)
    return atom
