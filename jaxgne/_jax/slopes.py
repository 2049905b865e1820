"""Forward and reverse derivatives, for functions that lack one kind or both.

Solvers linearise a game and transpose the result. ``odeint`` and other ``custom_vjp`` functions
allow only reverse mode, a ``while_loop`` only forward mode, and a callback neither. Such a function
gets a rule that multiplies by its dense Jacobian, found by the mode that works or by differences.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .._base.checks import is_real
from .closure import Closure
from .jaxprs import equations, inputs_of, type_of
from .rewriting import batchable, see_through

_DOUBTFUL = frozenset(
    {"call_hi_primitive", "custom_vjp_call", "ffi_call", "pure_callback", "while"}
)
_REMEDY = "Give the callback its derivative with jax.custom_jvp, or write it with jax.numpy."
NO_DERIVATIVE = (
    "This game has a function without derivatives, such as a pure_callback. Differences serve to "
    f"solve it, but cannot vouch for a derivative of its equilibrium. {_REMEDY}"
)

Flat = Callable[..., Array]  # a function of arrays alone
Places = tuple[int, ...]  # of some of its arguments


def may_lack_slopes(jaxpr: Any) -> bool:
    return any(equation.primitive.name in _DOUBTFUL for equation in equations(jaxpr))


class Slopes:
    """What a function with one result lacks, for derivatives in its first ``moving`` arguments.

    ``order`` is 1 if its derivative enters the equilibrium's conditions, as a cost's does, and
    else 0. With ``keeps_stops``, that derivative respects a ``stop_gradient``.
    """

    def __init__(self, function: Closure, moving: int, order: int, keeps_stops: bool) -> None:
        self.moving, self.order, self.keeps_stops = moving, order, keeps_stops
        flat, places = self._flat(function)
        types = map(type_of, inputs_of(function.jaxpr))
        shapes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in types]
        self.complete = keeps_stops or _has_both_modes(flat, places, shapes)
        if order:
            if (mode := _mode(flat, places, shapes)) is _differences:
                raise TypeError(
                    "A cost or constraint has no derivative, as when it calls a pure_callback. "
                    f"{_REMEDY} Game.from_pseudogradient takes a callback as it is."
                )
            flat = _jacobian(flat, places, mode)
            self.complete &= mode is jax.jacrev and _has_both_modes(flat, places, shapes)
        self.by_differences = not self.complete and _mode(flat, places, shapes) is _differences

    def _flat(self, function: Closure) -> tuple[Flat, Places]:
        jaxpr = (function if self.keeps_stops else see_through(function)).jaxpr
        count = len(function.constants)

        def flat(*arrays: Any) -> Array:
            return jnp.asarray(jax.core.eval_jaxpr(jaxpr, arrays[:count], *arrays[count:])[0])

        return flat, tuple(range(count, count + self.moving))

    def apply(self, function: Closure, *arguments: Any) -> Array:
        """``function(*arguments)``, with derivatives of every kind."""
        return _with_rule(*self._flat(function))(*function.constants, *jax.tree.leaves(arguments))


def _with_rule(function: Flat, decisions: Places) -> Flat:
    wrapped = jax.custom_jvp(function)

    @functools.partial(wrapped.defjvp, symbolic_zeros=True)
    def rule(primals: Sequence[Any], tangents: Sequence[Any]) -> tuple[Array, Array]:
        places = tuple(
            k for k, t in enumerate(tangents) if not isinstance(t, SymbolicZero) and is_real(t)
        )
        value = wrapped(*primals)
        if not places:
            return value, jnp.zeros_like(value)
        mode = _mode(function, places, primals)
        if mode is _differences and not set(places) <= set(decisions):
            raise TypeError(NO_DERIVATIVE)
        jacobian = _jacobian(function, places, mode)
        direction = jnp.concatenate([tangents[k].ravel() for k in places]).astype(value.dtype)
        matrix = _with_rule(jacobian, decisions)(*primals).astype(value.dtype)
        product = jnp.matmul(matrix, direction, precision="highest")
        return value, product.reshape(value.shape)

    return wrapped


def _jacobian(function: Flat, places: Places, mode: Any) -> Flat:
    """The Jacobian in some arguments as one matrix, whose own derivatives nothing holds back."""

    def matrix(*arrays: Any) -> Array:
        blocks = mode(lambda *inputs: function(*inputs).ravel(), places)(*arrays)
        pairs = zip(blocks, places, strict=True)
        return jnp.hstack([block.reshape(len(block), jnp.size(arrays[k])) for block, k in pairs])

    def opened(*arrays: Any) -> Array:
        traced = see_through(Closure(matrix, *arrays))
        return traced._replace(jaxpr=batchable(traced.jaxpr))(*arrays)

    return opened


def _differences(function: Flat, places: Places) -> Callable[..., Any]:
    """Steps lead away from 0, where domains often end, unless the function is not finite there."""

    def jacobians(*arrays: Any) -> list[Array]:
        value = function(*arrays)

        def column(place: int, index: Array) -> Array:
            x = arrays[place].ravel()

            def slope(step: Array) -> Array:
                moved = x.at[index].add(step).reshape(arrays[place].shape)
                change = function(*arrays[:place], moved, *arrays[place + 1 :]) - value
                return change / (moved.ravel()[index] - x[index])

            step = jnp.finfo(x.dtype).eps ** 0.5 * jnp.maximum(jnp.abs(x[index]), 1)
            step = jnp.where(x[index] < 0, -step, step)
            first = slope(step)
            usable = jnp.isfinite(first).all()
            return lax.cond(usable, lambda: first, lambda: slope(jnp.where(usable, step, -step)))

        return [
            jnp.moveaxis(lax.map(functools.partial(column, k), jnp.arange(arrays[k].size)), 0, -1)
            for k in places
        ]

    return jacobians


def _mode(function: Flat, places: Places, examples: Sequence[Any]) -> Any:
    for mode in (jax.jacrev, jax.jacfwd):
        if _traces(mode(function, places), examples):
            return mode
    return _differences


def _has_both_modes(function: Flat, places: Places, examples: Sequence[Any]) -> bool:
    """Under ``vmap`` too, which the callbacks within a rule for derivatives may not allow."""
    batch = [jax.ShapeDtypeStruct((2, *like.shape), like.dtype) for like in examples]
    modes = jax.jacfwd, jax.jacrev
    return all(_traces(jax.vmap(mode(function, places)), batch) for mode in modes)


def _traces(function: Callable[..., Any], examples: Sequence[Any]) -> bool:
    try:
        traced = jax.make_jaxpr(function)(*examples)
    except (TypeError, ValueError, NotImplementedError):
        return False
    # Forward mode through a custom_vjp leaves an operation that fails only when it is compiled.
    return all(equation.primitive.name != "custom_lin" for equation in equations(traced))


@jax.custom_jvp
def refuse_derivative(tree: Any) -> Any:
    """The identity, which raises if it is differentiated."""
    return tree


@refuse_derivative.defjvp
def _refusal(primals: Any, tangents: Any) -> Any:
    raise TypeError(NO_DERIVATIVE)
