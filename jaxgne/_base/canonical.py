"""One jaxpr for all that compute alike, with its own copy of every NumPy array that it reads."""

import functools
import hashlib
import os
import weakref
from collections.abc import Hashable
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from .checks import is_key, is_real, is_traced
from .interpreter import bind
from .rewriting import is_jaxpr, map_inner

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_JAXPRS: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
_COPIES: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()


def has_own_rule(equation: JaxprEqn) -> bool:
    """Whether a derivative will run Python code that may read a user's data at that later time."""
    if equation.primitive.name != "custom_jvp_call":
        return equation.primitive.name == "custom_vjp_call"
    source = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return _JAX_FOLDER not in str(getattr(source, "func_src_info", ""))


class Canon:
    """Finds canonical jaxprs. It reads each array once, so it serves for one moment only."""

    def __init__(self) -> None:
        self._arrays: dict[Any, tuple[Any, Hashable]] = {}

    def array_key(self, value: Any) -> Hashable:
        if isinstance(value, jax.core.Tracer):
            return id(value)
        if is_key(value):
            with jax.ensure_compile_time_eval():
                return str(value.dtype), self.array_key(jax.random.key_data(value))
        array = np.asarray(value)
        if array.ndim == 0:
            return array.dtype.name, array.tobytes()
        place = array.ctypes.data, array.shape, array.strides, array.dtype
        if place not in self._arrays:
            content = hashlib.sha256(np.ascontiguousarray(array).ravel().view(np.uint8).data)
            self._arrays[place] = array, (array.shape, array.dtype.name, content.digest())
        return self._arrays[place][1]

    def jaxpr(self, jaxpr: Any, owner: Any, in_rule: bool = False) -> Any:
        """The canonical form. ``owner`` stands for whatever a trace cannot show."""
        inner, constants = getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", [])
        steps = [self._equation(equation, owner, in_rule) for equation in inner.eqns]
        variables = [*inner.constvars, *inner.invars, *(v for e in steps for v in e.outvars)]
        number = {variable: index for index, variable in enumerate(variables)}

        def wires(atoms: Any) -> Hashable:
            return tuple(
                (a.aval, self.array_key(a.val)) if isinstance(a, Literal) else number[a]
                for a in atoms
            )

        def constant(value: Any) -> Hashable:
            return _owner(owner) if in_rule and is_traced(value) else self.array_key(value)

        key = (
            type(jaxpr),
            tuple(map(constant, constants)),
            tuple(variable.aval for variable in variables),
            tuple((e.primitive, wires(e.invars), self._params(e, owner, in_rule)) for e in steps),
            wires(inner.outvars),
        )
        if (found := _JAXPRS.get(key)) is None:
            steps = [e.replace(invars=list(map(self._atom, e.invars))) for e in steps]
            found = inner.replace(eqns=steps, outvars=list(map(self._atom, inner.outvars)))
            if isinstance(jaxpr, ClosedJaxpr):
                found = ClosedJaxpr(found, list(map(self._copy, constants)))
            found = _JAXPRS.setdefault(key, found)
        return found

    def _copy(self, value: Any) -> Any:
        if not isinstance(value, np.ndarray):
            return value
        key = type(value), getattr(value, "weak_type", False), self.array_key(value)
        if (found := _COPIES.get(key)) is None:
            found = _COPIES[key] = value.copy()
        return found

    def _atom(self, atom: Any) -> Any:
        return Literal(self._copy(atom.val), atom.aval) if isinstance(atom, Literal) else atom

    def _equation(self, equation: JaxprEqn, owner: Any, in_rule: bool) -> JaxprEqn:
        canonical = functools.partial(self.jaxpr, owner=owner, in_rule=in_rule)
        params = {name: map_inner(canonical, value) for name, value in equation.params.items()}
        return equation.replace(params=params)

    def _params(self, equation: JaxprEqn, owner: Any, in_rule: bool) -> Hashable:
        name, params = equation.primitive.name, equation.params
        if name in ("custom_jvp_call", "custom_vjp_call"):
            if not has_own_rule(equation):
                return params["call_jaxpr"], params["jvp_jaxpr_fun"].debug_info.func_src_info
            return params["call_jaxpr"], in_rule or self._rule(equation, owner)
        if "callback" in params:
            return _owner(owner), _identity(tuple(params.items()))
        return self._value(tuple(params.items()))

    def _value(self, value: Any) -> Hashable:
        if isinstance(value, tuple | list):
            return tuple(map(self._value, value))
        if isinstance(value, np.ndarray | np.generic | float):
            return self.array_key(value)
        return value if is_jaxpr(value) or _is_hashable(value) else id(value)

    def _rule(self, equation: JaxprEqn, owner: Any) -> Hashable:
        """What a rule for derivatives computes, as the trace of a reverse derivative."""
        shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]  # type: ignore[attr-defined]
        first = equation.params["num_consts"]

        def derivative(*inputs: Any) -> Any:
            def values(moving: dict[int, Any]) -> list[Any]:
                results = bind(equation, *(moving.get(k, v) for k, v in enumerate(inputs)))
                return list(filter(is_real, results))

            moving = {k: v for k, v in enumerate(inputs) if k >= first and is_real(v)}
            results, pull_back = jax.vjp(values, moving)
            return pull_back(results)

        try:
            return self.jaxpr(jax.make_jaxpr(derivative)(*shapes), owner, in_rule=True)
        except Exception:  # a rule need not serve every argument, nor outlive the trace around it
            return _owner(owner)


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


class _Same:
    """Equal only for one and the same object."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.value is self.value


def _owner(function: Any) -> Hashable:
    return _identity(function, opened=True)


def _identity(value: Any, opened: bool = False) -> Hashable:
    """Equal for functions that run the same code on the same objects, as a callback will."""
    if isinstance(value, tuple):
        return tuple(_identity(item, opened) for item in value)
    if isinstance(value, MethodType):
        return value.__func__, _Same(value.__self__)
    if hasattr(value, "callback_func"):
        return _identity(value.callback_func), value.in_tree
    if isinstance(value, functools.partial):
        return _identity((value.func, value.args, tuple(value.keywords.items())), opened)
    if isinstance(value, FunctionType) and not opened:
        cells = tuple(cell.cell_contents for cell in value.__closure__ or ())
        held = cells, value.__defaults__, tuple((value.__kwdefaults__ or {}).items())
        return value.__code__, _Same(value.__globals__), _identity(held, opened=True)
    plain = isinstance(value, int | float | str) or type(value).__module__.startswith("jax")
    return value if plain and _is_hashable(value) else _Same(value)
