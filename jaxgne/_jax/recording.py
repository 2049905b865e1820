"""A user's functions, fixed as what they compute when a game is built.

A function is traced afresh each time that it goes into a game, and its NumPy arrays are copied.
So no later change reaches the game, and no earlier game affects it.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import JaxprEqn
from jax.tree_util import PyTreeDef

from .._base.checks import is_key, is_real, is_traced
from .closure import Closure
from .control import exact_products
from .copies import Copies
from .jaxprs import equations, inputs_of, opened, type_of
from .program import NotReplayable, Program, are_equal, with_literals_as_constants
from .rewriting import batchable
from .slopes import Slopes, may_lack_slopes

# A cost's derivative respects stop_gradient, and a constraint's does not. A map, such as a
# pseudogradient, enters the conditions as it is. Of a report, a solver needs only values.
Role = Literal["cost", "constraint", "map", "report"]


class Unfit(ValueError):
    """A trace does not serve for these arguments, and the function cannot stand in for it."""


class Numbers(NamedTuple):
    """What a function closes over."""

    arrays: tuple[Any, ...]
    scalars: Any  # its real literals, as one vector


@dataclasses.dataclass(frozen=True)
class Trace:
    """All of a recorded function but its numbers."""

    program: Program
    n_numbers: int
    arguments: PyTreeDef
    result: PyTreeDef
    wide: bool  # whether float64 was on
    replayable: bool  # if not, the function itself must run each time

    @property
    def argument_types(self) -> list[jax.core.ShapedArray]:
        return [type_of(v) for v in inputs_of(self.program.jaxpr)[self.n_numbers :]]


class Recorded:
    """A function as it was when it was traced on ``examples``.

    Its first ``moving`` arguments are decisions. It equals any record of the same operations and
    numbers.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        examples: tuple[Any, ...],
        role: Role,
        moving: int,
        copies: Copies | None = None,
    ) -> None:
        self.__wrapped__: Callable[..., Any] | None = function
        self._examples, self._role, self._moving = examples, role, moving
        self._wide = jax.config.read("jax_enable_x64")
        self._reading = self._read(copies)

    @functools.cached_property
    def _reading(self) -> tuple[Trace, Numbers | None]:
        """Unpickling cannot trace at once, since what the function reads may be yet to come."""
        return self._read()

    def _read(self, copies: Copies | None = None) -> tuple[Trace, Numbers]:
        assert self.__wrapped__ is not None
        with jax.enable_x64(self._wide):
            return _traced(self.__wrapped__, self._examples, copies or Copies())

    @property
    def _trace(self) -> Trace:
        return self._reading[0]

    @property
    def _numbers(self) -> Numbers | None:
        return self._reading[1]

    def _with_numbers(self, numbers: Numbers | None) -> "Recorded":
        """The same operations on other numbers, or on none. The function is left behind."""
        record = object.__new__(Recorded)
        vars(record).update(vars(self), __wrapped__=None, _reading=(self._trace, numbers))
        return record

    def __hash__(self) -> int:
        return hash(self._trace.program)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Recorded)
            and (self._role, self._moving) == (other._role, other._moving)
            and _are_alike(self._reading, other._reading)
        )

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") and name != "__name__":
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __deepcopy__(self, _: object) -> "Recorded":
        return self

    def __reduce__(self) -> Any:
        if self._has_changed():
            raise pickle.PicklingError(self._stale())
        names = "__wrapped__", "_examples", "_role", "_moving", "_wide"
        return object.__new__, (Recorded,), {name: vars(self)[name] for name in names}

    @property
    def _shape(self) -> tuple[int, ...]:
        return type_of(self._trace.program.jaxpr.outvars[0]).shape

    def _reads(self, analysis: Callable[..., bool], *indices: int) -> bool:
        """Apply an analysis of ``structure`` to the trace, for some of the function's arguments."""
        return analysis(self._trace.program.jaxpr, *(self._trace.n_numbers + k for k in indices))

    @functools.cached_property
    def _slopes(self) -> Slopes | None:
        """How to find the derivatives that the function lacks, if it lacks any."""
        if self._role == "report" or not may_lack_slopes(self._trace.program.jaxpr):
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
        """Replay the trace. For arguments of other shapes or types, the function itself runs."""
        trace, (leaves, structure) = self._trace, jax.tree.flatten(arguments)
        pairs = list(zip((_like(v, None) for v in leaves), trace.argument_types, strict=False))
        fits = (
            trace.replayable
            and (structure, jax.config.read("jax_enable_x64")) == (trace.arguments, trace.wide)
            and all(a.shape == b.shape for a, b in pairs)
            and all(a.dtype == b.dtype or (is_real(a) and is_real(b)) for a, b in pairs)
        )
        if fits and all(a.dtype == b.dtype for a, b in pairs):
            return self._replay(leaves)
        if not self._has_changed():
            return self._run(*arguments)
        if not fits or self.__wrapped__ is None:
            raise Unfit(self._stale())
        return self._replay(
            [jnp.asarray(v, b.dtype) for v, (_, b) in zip(leaves, pairs, strict=True)]
        )

    def _replay(self, leaves: list[Any]) -> Any:
        assert self._numbers is not None
        arrays, scalars = self._numbers
        if is_traced(scalars):
            scalars = [lax.index_in_dim(scalars, k, keepdims=False) for k in range(len(scalars))]
        results = self._trace.program([*arrays, *scalars], *leaves)
        return jax.tree.unflatten(self._trace.result, map(jnp.asarray, results))

    def _run(self, *arguments: Any) -> Any:
        """Call the function, with its callbacks fit for ``vmap`` as those of its trace are."""
        function, steps = self.__wrapped__, equations(self._trace.program.jaxpr)
        assert function is not None
        if all(equation.primitive.name != "pure_callback" for equation in steps):
            return function(*arguments)
        traced = Closure(lambda *arguments: function(*arguments), *arguments)
        return traced._replace(jaxpr=batchable(traced.jaxpr))(*arguments)

    def _has_changed(self) -> bool:
        if self.__wrapped__ is None:
            return True
        now = self._read()
        # A function that never traces alike twice gives no evidence of a change.
        return not _are_alike(now, self._reading) and _are_alike(now, self._read())

    def _stale(self) -> str:
        return (
            f"Something that {self.__wrapped__!r} reads has changed since the game was built, and "
            "its trace from then does not serve here. Build the game again, or use params."
        )


def _traced(function: Callable[..., Any], examples: Any, copies: Copies) -> tuple[Trace, Numbers]:
    with exact_products():  # and a new function object, since JAX remembers traces by identity
        traced, result = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*examples)
        dtype, n_arrays = jax.tree.leaves(examples)[0].dtype, len(traced.consts)
        is_number = functools.partial(_is_number, dtype)
        traced = with_literals_as_constants(copies.of(batchable(traced)), is_number)
        jaxpr, values = opened(traced)
        try:
            program, replayable = Program.of(jaxpr), True
        except NotReplayable:
            program, replayable = Program.of_function(jaxpr, function, examples), False
    structures = jax.tree.structure(examples), jax.tree.structure(result)
    trace = Trace(program, len(values), *structures, jax.config.read("jax_enable_x64"), replayable)
    return trace, Numbers(tuple(values[:n_arrays]), np.array(values[n_arrays:], dtype))


def _is_number(dtype: np.dtype, equation: JaxprEqn, index: int) -> bool:
    """Real literals are numbers. An exponent is not, since the compiler has fast code for many."""
    is_exponent = equation.primitive.name == "pow" and index == 1
    return type_of(equation.invars[index]).dtype == dtype and not is_exponent


def _are_alike(first: tuple[Trace, Numbers | None], second: tuple[Trace, Numbers | None]) -> bool:
    ours, theirs = (jax.tree.leaves(reading[1]) for reading in (first, second))
    return first[0] == second[0] and len(ours) == len(theirs) and all(map(are_equal, ours, theirs))


def _like(leaf: Any, dtype: np.dtype | None) -> jax.ShapeDtypeStruct:
    """The shape and type of a leaf, once any real numbers in it are cast to ``dtype``."""
    if dtype is None or not is_real(leaf):
        own = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype
        dtype = own if is_key(leaf) else jax.dtypes.canonicalize_dtype(own)
    return jax.ShapeDtypeStruct(np.shape(leaf), dtype)


class Reader:
    """Checks and records the functions of one game, on the arguments that a solve will pass."""

    def __init__(self, dtype: np.dtype, *context: Any, copies: Copies | None = None) -> None:
        self.dtype, self.copies = dtype, copies or Copies()
        self.context = jax.tree.map(lambda leaf: _like(leaf, dtype), context)

    def given(self, *context: Any) -> "Reader":
        """A reader for functions that take other arguments after the decisions."""
        return Reader(self.dtype, *context, copies=self.copies)

    def record(self, name: str, function: Any, role: Role, *shapes: tuple[int, ...]) -> Recorded:
        """Record ``function(*decisions, *context)``, for decisions of these shapes."""
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {type(function).__name__}.")
        if isinstance(function, Recorded) and not function._has_changed():
            function = function.__wrapped__
        examples = (*(jax.ShapeDtypeStruct(shape, self.dtype) for shape in shapes), *self.context)
        try:
            return Recorded(function, examples, role, len(shapes), self.copies)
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
        if role != "report" and type_of(record._trace.program.jaxpr.outvars[0]).dtype.kind == "c":
            raise TypeError(f"{name} must return real numbers. Take jnp.real or jnp.abs of them.")
        return record

    def scalar(self, name: str, function: Any, role: Role, *shapes: tuple[int, ...]) -> Recorded:
        record = self.array(name, function, role, *shapes)
        if record._shape != ():
            raise ValueError(f"{name} must return a scalar, but returned shape {record._shape}.")
        return record
