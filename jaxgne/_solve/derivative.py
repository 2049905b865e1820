"""Giving a solution its derivative, after the solve and whichever solver found it.

A solution's *twin* is the same point, written as a function of the game by the implicit rule. Only
the twin's derivative is used, so a program that takes none does not compute it.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._base.checks import is_traced
from .._base.pytree import select
from .._game.formulation import BaseGame
from .._jax.control import anywhere, frozen, with_derivative_of
from .._linalg.vectors import Point
from .._problem.complementarity import Complementarity
from .._problem.inclusion import Inclusion
from .._solvers.totals.clearing import Clearing
from .._solvers.totals.sensitivity import TotalsSensitivity
from .attempt import Result, with_multipliers_of
from .implicit import Accuracy, differentiable
from .plan import Plan, Solver, Stage
from .request import Options
from .sensitivity import margin_for
from .solution import Solution
from .start import start_from
from .translation import translate

DIFFERENTIABLE = ("x", "multipliers", "expected_actions", "states", "_private", "_strategy")


def with_derivative(
    twin_of_each: Callable[..., Solution],
    game: BaseGame,
    result: Result[Solution],
    options: Options,
    plan: Plan,
) -> Solution:
    """The result's solution, with the derivative of its twin."""
    sol, stages = result.found, [plan.stages[0]]
    if plan.stages[-1].is_fallback and (is_traced(result.is_exact) or not np.all(result.is_exact)):
        stages.append(plan.stages[-1])
    silent = options._replace(verbose=False)
    bare = sol._replace(history=None, _flows=None)
    moving = _moving_fields(twin_of_each, game, bare, result.is_exact, silent, tuple(stages))
    return sol._replace(**moving)


@functools.partial(jax.jit, static_argnums=0)
def _moving_fields(
    twin_of_each: Callable[..., Solution],
    game: BaseGame,
    sol: Solution,
    is_exact: Array,
    options: Options,
    stages: tuple[Stage, ...],
) -> dict[str, Any]:
    """The fields that have a derivative. This is one program, which drops the twin's own value."""
    other = twin_of_each(game, sol._replace(local_multipliers=None), is_exact, options, stages)
    values, twins = ({name: vars(each)[name] for name in DIFFERENTIABLE} for each in (sol, other))
    if sol.local_multipliers is not None:  # each agent's take the derivative of their mean
        pairs = zip(other.multipliers, sol.local_multipliers, strict=True)
        values["local_multipliers"] = sol.local_multipliers
        twins["local_multipliers"] = tuple(
            jnp.broadcast_to(jnp.expand_dims(mean, sol.status.ndim), own.shape)
            for mean, own in pairs
        )
    return with_derivative_of(values, twins) | {"_actions": other._actions}


@jax.jit
def twin(
    game: BaseGame, sol: Solution, is_exact: Array, options: Options, stages: tuple[Stage, ...]
) -> Solution:
    """The twin of one game's solution. With two stages, ``is_exact`` says which has solved it."""
    if len(stages) == 1:
        return _twin(game, sol, options, stages[0])

    def where(is_wanted: Array, stage: Stage) -> Solution:
        """The derivative of a twin that is not wanted may be NaN, and must go nowhere."""
        held_game, held_options = select(is_wanted, (game, options), frozen((game, options)))
        return _twin(held_game, sol, held_options, stage)

    def either() -> Solution:
        return select(
            is_exact, presolved, with_multipliers_of(presolved, where(~is_exact, stages[1]))
        )

    presolved = where(is_exact, stages[0])
    return lax.cond(anywhere(~is_exact), either, lambda: presolved)


def _twin(game: BaseGame, sol: Solution, options: Options, stage: Stage) -> Solution:
    translation = translate(game, options, stage.presolves)
    point = frozen(translation.point(start_from(sol)))
    accuracy = Accuracy(sol.residual, options.tol, sol.success)
    inclusion = translation.inclusion

    def by_rule(inclusion: Inclusion, accuracy: Accuracy) -> Point:
        return differentiable(options.failed_derivative, inclusion, point, accuracy)

    system = _on_totals(inclusion, point, accuracy) if stage.solver is Solver.TOTALS else None
    if system is None:
        return translation.solution(by_rule(inclusion, accuracy))
    # In reverse mode each branch of a cond must return the residuals of both, so the larger
    # rule keeps none.
    moving = lax.cond(
        anywhere(~(system.is_regular & sol.success)),
        lambda: jax.checkpoint(by_rule, prevent_cse=False)(inclusion, accuracy),
        lambda: by_rule(inclusion, accuracy._replace(on_totals=system)),
    )
    return translation.solution(moving)


def _on_totals(inclusion: Inclusion, point: Point, accuracy: Accuracy) -> TotalsSensitivity | None:
    """The solver's own system, unless the agents' Hessians are full blocks."""
    inclusion, accuracy = frozen((inclusion, accuracy))
    clearing = Clearing.of(inclusion, accuracy.tol)
    if clearing.blocks is not None:
        return None
    problem = Complementarity.of(inclusion)
    margin = margin_for(accuracy.residual, problem.eps)
    return TotalsSensitivity.of(clearing, problem, problem.lift(point), margin)
