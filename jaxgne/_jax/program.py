"""A traced function without its numbers. Two are equal if they have the same operations.

This is the only notion of a function's identity. It reads the trace, and never the Python object,
so compiled programs are shared by what functions compute.
"""

import dataclasses
import functools
import weakref
from collections.abc import Callable, Hashable, Sequence
from types import FunctionType, MethodType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from .._base.checks import is_key, is_real, is_traced
from .jaxprs import AnyJaxpr, bind, inputs_of, is_jaxpr, opened, replaced, type_of

# A solver takes two derivatives of a cost, so a custom rule is known by its first two.
RULE_ORDER = 2
_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")

_known_keys: weakref.WeakKeyDictionary[AnyJaxpr, dict[int, Hashable]] = weakref.WeakKeyDictionary()


class NotReplayable(Exception):
    """A custom rule reads a value of the trace in which it was defined, and that has ended."""


@dataclasses.dataclass(frozen=True)
class Program:
    jaxpr: Jaxpr = dataclasses.field(compare=False)  # open: its numbers are its first inputs
    key: Hashable = dataclasses.field(repr=False)

    @classmethod
    def of(cls, jaxpr: Jaxpr) -> "Program":
        return cls(jaxpr, _operations(jaxpr, RULE_ORDER))

    @classmethod
    def of_function(cls, jaxpr: Jaxpr, function: Callable[..., Any], examples: Any) -> "Program":
        """For a trace that is not replayable. The function's own derivatives show its rules."""
        key = [_operations(jaxpr, 0)]
        for _ in range(RULE_ORDER):
            function = _pull_back(function, first=0, last=1)
            try:
                key.append(_inner(jax.make_jaxpr(function)(*examples), 0))
            except Exception:  # with nothing to know it by, it equals no other program
                return cls(jaxpr, object())
        return cls(jaxpr, tuple(key))

    @functools.cached_property
    def _hash(self) -> int:
        return hash(self.key)

    def __hash__(self) -> int:
        return self._hash

    def __call__(self, numbers: Sequence[Any], *arguments: Any) -> list[Any]:
        return jax.core.eval_jaxpr(self.jaxpr, numbers, *arguments)


def with_literals_as_constants(
    traced: ClosedJaxpr, is_wanted: Callable[[JaxprEqn, int], bool]
) -> ClosedJaxpr:
    """Turn some literals into further constants. ``is_wanted`` gets an operation and an input."""
    variables, values = inputs_of(opened(traced)[0])[: len(traced.consts)], list(traced.consts)

    def operand(equation: JaxprEqn, index: int) -> Var | Literal:
        atom = equation.invars[index]
        if not (isinstance(atom, Literal) and is_wanted(equation, index)):
            return atom
        variables.append(Var(atom.aval))
        values.append(np.asarray(atom.val, type_of(atom).dtype))
        return variables[-1]

    steps = [e.replace(invars=[operand(e, k) for k in range(len(e.invars))]) for e in traced.eqns]
    return replaced(traced, values, constvars=variables, eqns=steps)


def trace_alike(first: ClosedJaxpr, second: ClosedJaxpr) -> bool:
    """Whether two traces give the same values, by their operations and their numbers."""
    return _inner(first, 0) == _inner(second, 0)


def are_equal(first: Any, second: Any) -> bool:
    """Whether two arrays hold the same numbers. A tracer equals only itself."""
    if first is second:
        return True
    return not is_traced(first, second) and _content(first) == _content(second)


def _operations(jaxpr: Jaxpr, order: int) -> Hashable:
    """All that decides what an open jaxpr computes, and its derivatives up to some order."""
    variables = [*inputs_of(jaxpr), *(v for equation in jaxpr.eqns for v in equation.outvars)]
    numbers = {variable: index for index, variable in enumerate(variables)}

    def wires(atoms: Sequence[Var | Literal]) -> Hashable:
        return tuple(_content(a.val) if isinstance(a, Literal) else numbers[a] for a in atoms)

    steps = tuple((e.primitive, wires(e.invars), _parameters(e, order)) for e in jaxpr.eqns)
    return tuple(variable.aval for variable in variables), steps, wires(jaxpr.outvars)


def _inner(jaxpr: AnyJaxpr, order: int) -> Hashable:
    """The same for the body of a call or a loop, whose numbers count too."""
    keys = _known_keys.setdefault(jaxpr, {})
    if order not in keys:
        body, constants = opened(jaxpr)
        keys[order] = _operations(body, order), tuple(map(_content, constants))
    return keys[order]


def _parameters(equation: JaxprEqn, order: int) -> Hashable:
    if equation.primitive.name in _CUSTOM_RULES:
        value = _inner(equation.params["call_jaxpr"], 0)
        return value, order and _inner(_derivative(equation), order - 1)

    def key(value: Any) -> Hashable:
        if is_jaxpr(value):
            return _inner(value, order)
        if isinstance(value, tuple | list):
            return tuple(map(key, value))
        if isinstance(value, np.ndarray | np.generic | float):
            return _content(value)
        return _callback(value) if hasattr(value, "callback_func") else _hashable(value)

    return key(tuple(equation.params.items()))


def _derivative(equation: JaxprEqn) -> ClosedJaxpr:
    """The trace of a custom rule. JAX keeps it, so this also fixes what the rule reads."""
    shapes = [jax.ShapeDtypeStruct(type_of(v).shape, type_of(v).dtype) for v in equation.invars]
    function = functools.partial(bind, equation)
    pulled_back = _pull_back(function, equation.params["num_consts"], len(shapes))
    try:
        derivative = jax.make_jaxpr(pulled_back)(*shapes)
    except Exception as error:  # a user's rule can fail in any way
        raise NotReplayable from error
    if is_traced(derivative.consts):
        raise NotReplayable
    return derivative


def _pull_back(function: Callable[..., Any], first: int, last: int) -> Callable[..., Any]:
    """A function's reverse derivative in a range of its arguments, applied to its own value."""

    def pulled_back(*inputs: Any) -> Any:
        def values(moving: dict[int, Any]) -> list[Any]:
            results = function(*(moving.get(k, v) for k, v in enumerate(inputs)))
            return list(filter(is_real, jax.tree.leaves(results)))

        moving = {k: inputs[k] for k in range(first, last) if is_real(inputs[k])}
        results, pull_back = jax.vjp(values, moving)
        return pull_back(results)

    return pulled_back


def _content(value: Any) -> Hashable:
    if isinstance(value, jax.core.Tracer):
        return _Same(value)
    if is_key(value):
        with jax.ensure_compile_time_eval():
            return str(value.dtype), _content(jax.random.key_data(value))
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _callback(callback: Any) -> Hashable:
    """A callback runs during the solve, so it is known by its code and the objects it can reach."""

    def reach(value: Any) -> Hashable:
        if isinstance(value, MethodType):
            return value.__func__, _Same(value.__self__)
        if isinstance(value, functools.partial):
            held = (*value.args, *value.keywords, *value.keywords.values())
            return reach(value.func), tuple(map(_Same, held))
        if isinstance(value, FunctionType):
            cells = (cell.cell_contents for cell in value.__closure__ or ())
            held = (*cells, *(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
            return value.__code__, _Same(value.__globals__), tuple(map(_Same, held))
        return _Same(value)

    return reach(callback.callback_func), callback.in_tree


def _hashable(value: Any) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return _Same(value)
    return value


class _Same:
    """Equal only for one and the same object, or for equal numbers and strings."""

    def __init__(self, value: object) -> None:
        self.value = value
        self.key = (type(value), value) if isinstance(value, int | float | str) else id(value)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.key == self.key
