"""Constraints that hold at the steps of a dynamic game."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from .._jax.recording import Reader
from .._sets.base import Shape
from .._sets.box import Box
from .._sets.duals import Range
from .constraints import ConvexInequality, Equality, Inequality, OnPlayers
from .formulation import Term

PathConstraint = OnPlayers | Box


def as_path_constraints(
    name: str, given: Any, n_players: int, reader: Reader, shapes: tuple[Shape, ...]
) -> tuple[PathConstraint, ...]:
    """Check a list of constraints on a state, or on a state and the inputs, of these shapes."""
    given = given if isinstance(given, list | tuple) else () if given is None else (given,)
    return tuple(
        _checked(f"{name}[{index}]", constraint, n_players, reader, shapes)
        for index, constraint in enumerate(given)
    )


def _checked(
    name: str, constraint: Any, n_players: int, reader: Reader, shapes: tuple[Shape, ...]
) -> PathConstraint:
    on_state = len(shapes) == 1
    if on_state and isinstance(constraint, Box):
        constraint._check(name, shapes[0])
        return constraint
    if not isinstance(constraint, OnPlayers):
        raise TypeError(
            f"{name} must be {'a Box, ' * on_state}an Inequality, ConvexInequality, Equality, "
            f"LinearInequality or LinearEquality, not {type(constraint).__name__}."
        )
    if (last := max(constraint.players or [0])) >= n_players:
        raise ValueError(
            f"{name} binds player {last}, but the game's {n_players} players are numbered from 0."
        )
    if field := _function_field(constraint):
        call = f"{name}'s {field}({'x' if on_state else 'x, u'}, t, params)"
        record = reader.array(call, getattr(constraint, field), "constraint", *shapes)
        return constraint._replace(**{field: record})
    width = sum(map(math.prod, shapes))
    try:
        return constraint._checked(name, (width,), None, reader)
    except ValueError:
        entries = "the state" if on_state else "the state and then the inputs"
        raise ValueError(f"{name} needs a matrix of {width} columns, for {entries}.") from None


def _function_field(constraint: PathConstraint) -> str | None:
    if isinstance(constraint, Inequality):
        return "g"
    return "h" if isinstance(constraint, Equality) else None


def step_term(constraint: PathConstraint, params: Any, linear: bool) -> Term:
    """The constraint at one step, as a function of the tuple (x, t) or (x, u, t).

    What is convex in the state is known to be convex in the inputs only if the plant is ``linear``.
    """
    if isinstance(constraint, Box):
        bounds = Range(constraint.lower, constraint.upper)
        return Term("multipliers", lambda at: jnp.atleast_1d(at[0]), bounds, convex=linear)
    term, field = constraint._term(jnp.asarray, jnp.asarray, params), _function_field(constraint)

    def function(at: tuple[Array, ...]) -> Array:
        if field:
            return jnp.atleast_1d(getattr(constraint, field)(*at, params))
        return term.function(jnp.concatenate([array.ravel() for array in at[:-1]]))

    convex = linear and (not field or isinstance(constraint, ConvexInequality))
    return dataclasses.replace(term, function=function, shares=None, convex=convex)
