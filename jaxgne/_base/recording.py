"""A user's functions, fixed as what they compute when a game is built.

A record holds a function's trace, and equals any record that traces alike. JAX therefore shares
compiled programs by what functions compute, and never by which objects they are.
"""

import collections
import functools
import pickle
import threading
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .canonical import Canon, has_own_rule
from .checks import is_key, is_real, is_traced
from .closure import Closure
from .control import exact_products
from .rewriting import batchable, equations
from .slopes import Slopes, may_lack_slopes
from .state import digest

MOST_REMEMBERED = 4096  # traces, as many as JAX's own caches hold

# A cost's derivative respects stop_gradient, and a constraint's does not. A map, such as a
# pseudogradient, enters the conditions as it is. Of a report, a solver needs only values.
Role = Literal["cost", "constraint", "map", "report"]


class Unfit(ValueError):
    """A trace does not serve for these arguments, and the function cannot stand in for it."""


class Trace(NamedTuple):
    jaxpr: Any  # closed and canonical
    arguments: Any  # their tree structure
    result: Any  # and that of the result
    has_rules: bool


_remembered: collections.OrderedDict[Any, Trace] = collections.OrderedDict()
_lock = threading.Lock()


class Recorded:
    """A function as it was when it was traced on ``examples``."""

    _detached = False  # whether the trace is no longer that of the function

    def __init__(
        self,
        function: Callable[..., Any],
        examples: tuple[Any, ...],
        role: Role,
        moving: int,
        canon: Canon | None = None,
    ) -> None:
        self.__wrapped__, self._examples = function, examples
        self._role, self._moving, self._wide = role, moving, jax.config.read("jax_enable_x64")
        self._reading = _read(function, examples, canon or Canon())

    @functools.cached_property
    def _reading(self) -> tuple[Any, Trace]:
        """Unpickling cannot trace at once, since what the function reads may be yet to come."""
        with jax.enable_x64(self._wide):
            return _read(self.__wrapped__, self._examples, Canon())

    @property
    def _trace(self) -> Trace:
        return self._reading[1]

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self._trace.jaxpr, self._trace.result, self._role, self._moving

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Recorded) and self._key == other._key

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "__name__":
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __deepcopy__(self, _: Any) -> "Recorded":
        return self

    def __reduce__(self) -> Any:
        if self._has_changed():
            raise pickle.PicklingError(self._stale())
        names = "__wrapped__", "_examples", "_role", "_moving", "_wide"
        return object.__new__, (Recorded,), {name: vars(self)[name] for name in names}

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._trace.jaxpr.out_avals[0].shape

    @functools.cached_property
    def _slopes(self) -> Slopes | None:
        """How to find the derivatives that the function lacks, if it lacks any."""
        if self._role == "report" or not may_lack_slopes(self._trace.jaxpr):
            return None
        function = Closure(lambda *arguments: self._evaluate(*arguments), *self._examples)
        slopes = Slopes(function, self._moving, int(self._role != "map"), self._role == "cost")
        return None if slopes.complete else slopes

    def __call__(self, *arguments: Any) -> Any:
        if not is_traced(arguments) or self._slopes is None:
            return self._evaluate(*arguments)
        function = Closure(lambda *arguments: self._evaluate(*arguments), *arguments)
        return self._slopes.apply(function, *arguments)

    def _evaluate(self, *arguments: Any) -> Any:
        """Replay the trace. For other arguments, or a rule of its own, the function itself runs."""
        trace, (leaves, structure) = self._trace, jax.tree.flatten(arguments)
        wanted, found = trace.jaxpr.in_avals, [_like(leaf, None) for leaf in leaves]
        pairs = list(zip(found, wanted, strict=False))
        fits = (
            structure == trace.arguments
            and all(a.shape == b.shape for a, b in pairs)
            and all(a.dtype == b.dtype or (is_real(a) and is_real(b)) for a, b in pairs)
            and self._wide == jax.config.read("jax_enable_x64")
            and not trace.has_rules
        )
        if not (fits and all(a.dtype == b.dtype for a, b in pairs)):
            if not self._has_changed():
                return _with_batching(self.__wrapped__, trace)(*arguments)
            if not fits:
                raise Unfit(self._stale())
            leaves = [
                jnp.asarray(leaf, like.dtype) for leaf, like in zip(leaves, wanted, strict=True)
            ]
        results = jax.core.eval_jaxpr(trace.jaxpr.jaxpr, trace.jaxpr.consts, *leaves)
        return jax.tree.unflatten(trace.result, map(jnp.asarray, results))

    def _has_changed(self) -> bool:
        if self._detached:
            return True
        with jax.enable_x64(self._wide):
            state, now = _read(self.__wrapped__, self._examples, Canon())
            if (state and state == self._reading[0]) or now.jaxpr is self._trace.jaxpr:
                return False
            # A function that never traces alike twice gives no evidence of a change.
            return now.jaxpr is _read(self.__wrapped__, self._examples, Canon())[1].jaxpr

    def _stale(self) -> str:
        return (
            f"Something that {self.__wrapped__!r} reads has changed since the game was built, and "
            "its trace from then does not serve here. Build the game again, or use params."
        )


def _with_batching(function: Callable[..., Any], trace: Trace) -> Callable[..., Any]:
    """The function, with its callbacks fit for ``vmap`` as those of its trace are."""
    if all(equation.primitive.name != "pure_callback" for equation in equations(trace.jaxpr)):
        return function

    def fitted(*arguments: Any) -> Any:
        traced = Closure(lambda *arguments: function(*arguments), *arguments)
        return traced._replace(jaxpr=batchable(traced.jaxpr))(*arguments)

    return fitted


def _read(function: Any, examples: tuple[Any, ...], canon: Canon) -> tuple[Any, Trace]:
    """Trace a function, unless it was traced when all that it can read was as it is now."""
    settings = jax.config.read("jax_enable_x64"), getattr(jax.config, "jax_default_prng_impl", None)
    state = digest((function, examples, settings), canon.array_key)
    with _lock:
        if state in _remembered:
            _remembered.move_to_end(state)
            return state, _remembered[state]
    with exact_products():  # and a new function object, since JAX remembers traces by identity
        jaxpr, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        steps, jaxpr = list(equations(jaxpr)), canon.jaxpr(batchable(jaxpr), function)
    structures = jax.tree.structure(examples), jax.tree.structure(result)
    trace = Trace(jaxpr, *structures, any(map(has_own_rule, steps)))
    # A callback belongs to the very objects that it reads, and not to their present values.
    if state and not any("callback" in equation.params for equation in steps):
        with _lock:
            _remembered[state] = trace
            if len(_remembered) > MOST_REMEMBERED:
                _remembered.popitem(last=False)
    return state, trace


def _like(leaf: Any, dtype: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of a leaf, once any real numbers in it are cast to ``dtype``."""
    if dtype is None or not is_real(leaf):
        dtype = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        dtype = dtype if is_key(leaf) else jax.dtypes.canonicalize_dtype(dtype)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


class Reader:
    """Checks and records the functions of one game, on the arguments that a solve will pass."""

    def __init__(self, dtype: Any, *context: Any, canon: Canon | None = None) -> None:
        self.dtype, self.canon = dtype, canon or Canon()
        self.context = jax.tree.map(lambda leaf: _like(leaf, dtype), context)

    def given(self, *context: Any) -> "Reader":
        """A reader for functions that take other arguments after the decisions."""
        return Reader(self.dtype, *context, canon=self.canon)

    def record(self, name: str, function: Any, role: Role, *shapes: tuple[int, ...]) -> Recorded:
        """Record ``function(*decisions, *context)``, for decisions of these shapes."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        if isinstance(function, Recorded) and not function._has_changed():
            function = function.__wrapped__
        examples = (*(jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes), *self.context)
        try:
            return Recorded(function, examples, role, len(shapes), self.canon)
        except Exception as error:
            error.add_note(
                f"Raised by {name}. It must take these arguments and be written with jax.numpy. "
                "Check too that params was passed, and holds arrays where it needs them, not lists."
            )
            raise

    def array(self, name: str, function: Any, role: Role, *shapes: tuple[int, ...]) -> Recorded:
        """The same, for a function that must return one array."""
        record = self.record(name, function, role, *shapes)
        if (node := record._trace.result.node_data()) is not None:
            raise TypeError(f"{name} must return one array, not {node[0].__name__}.")
        if role != "report" and record._trace.jaxpr.out_avals[0].dtype.kind == "c":
            raise TypeError(f"{name} must return real numbers. Take jnp.real or jnp.abs of them.")
        return record

    def scalar(self, name: str, function: Any, role: Role, *shapes: tuple[int, ...]) -> Recorded:
        record = self.array(name, function, role, *shapes)
        if record._shape != ():
            raise ValueError(f"{name} must return a scalar, but returned shape {record._shape}.")
        return record


def can_stand_for(first: Any, other: Any) -> bool:
    """Whether two tree structures agree, but for the types that their functions were traced on."""
    if first == other:
        return True
    if isinstance(first, Recorded) and isinstance(other, Recorded):
        shapes = [[np.shape(v) for v in jax.tree.leaves(r._examples)] for r in (first, other)]
        if shapes[0] != shapes[1] or other._has_changed():
            return False
        return first == Recorded(other.__wrapped__, first._examples, other._role, other._moving)
    ours, theirs = _parts(first), _parts(other)
    return 0 < len(ours) == len(theirs) and all(map(can_stand_for, ours, theirs))


def _parts(value: Any) -> tuple[Any, ...]:
    """What a tree structure holds, or a tuple within one."""
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value.node_data(), *value.children()
    return value if isinstance(value, tuple) else ()


def records(structure: Any) -> Iterator[Recorded]:
    """The functions in a tree structure."""
    if isinstance(structure, Recorded):
        yield structure
    for part in _parts(structure):
        yield from records(part)


def closes_over_tracers(tree: Any) -> bool:
    return is_traced([record._trace.jaxpr.consts for record in records(jax.tree.structure(tree))])


def uses_differences(tree: Any) -> bool:
    """Whether the slopes of a function in a game's structure are only estimates."""
    found = (record._slopes for record in records(jax.tree.structure(tree)))
    return any(slopes and slopes.by_differences for slopes in found)
