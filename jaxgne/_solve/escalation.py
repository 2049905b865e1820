"""The one loop over a plan's stages, and its two ways to run one game: at once, or traced."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import numpy as np

from .._base.arrays import Array
from .._base.dtypes import on_host
from .._game.formulation import BaseGame
from .._jax.backend import Host
from .._jax.compiling import compiled
from .._jax.control import when, when_alone
from .._jax.records import needs_one_trace
from .._solvers.history import print_iteration
from .._termination.status import Status
from .attempt import Result, attempt
from .plan import Plan, Solver, Stage
from .request import Options
from .solution import Solution
from .start import Start

T = TypeVar("T")

MOST_LOGGED = 100_000  # iterations of a compiled solver, whose log is kept until it ends


def escalate(
    stages: Sequence[Stage],
    first: Callable[[Stage], Result[T]],
    again: Callable[[Stage, Array, Result[T]], Result[T]],
) -> Result[T]:
    """Run the first stage, and each later one where the result so far calls for it.

    ``again(stage, is_due, result)`` must leave the result as it is wherever the stage is not due.
    """
    result = first(stages[0])
    for stage in stages[1:]:
        result = again(stage, result.calls_for(stage), result)
    return result


def escalate_traced(
    stages: Sequence[Stage], platform: str, run: Callable[[Stage, T | None], Result[T]]
) -> Result[T]:
    """``escalate`` within a trace, for ``run(stage, what the stage before has found)``."""

    def again(stage: Stage, is_due: Array, result: Result[T]) -> Result[T]:
        # Few games of a batch get as far as this, and a CPU gains nothing by their company.
        is_rare = stage.solver is Solver.INTERIOR and platform == "cpu"
        branch = when_alone if is_rare else when
        return branch(is_due, lambda last: run(stage, last.found), result)

    return escalate(stages, lambda stage: run(stage, None), again)


def solve_traced(
    game: BaseGame, start: Start | None, options: Options, plan: Plan
) -> Result[Solution]:
    """All stages in one program."""

    def run(stage: Stage, previous: Solution | None) -> Result[Solution]:
        return attempt(game, start, previous, options, stage)

    return escalate_traced(plan.stages, plan.platform, run)


def solve_now(
    game: BaseGame, start: Start | None, options: Options, plan: Plan
) -> Result[Solution]:
    """Stage by stage, so that only those which the game needs are compiled."""
    run = functools.partial(attempt_now, game, start, options=options, plan=plan)

    def again(stage: Stage, is_due: Array, result: Result[Solution]) -> Result[Solution]:
        return run(result.found, stage=stage) if is_due else result

    return escalate(plan.stages, lambda stage: run(None, stage=stage), again)


def runs_on_host(game: BaseGame, stage: Stage, plan: Plan) -> bool:
    return stage.solver is Solver.INTERIOR and plan.platform == "cpu" and not needs_one_trace(game)


def attempt_now(
    game: BaseGame,
    start: Start | None,
    previous: Solution | None,
    options: Options,
    stage: Stage,
    plan: Plan,
) -> Result[Solution]:
    """One stage: the interior point on the host, and any other solver as one compiled call."""
    if options.verbose:
        print(f"Running {stage}.\nIteration   Residual", flush=True)
    if runs_on_host(game, stage, plan):
        with np.errstate(all="ignore"):  # infinities and NaN are data here, as they are in JAX
            result = attempt(game, start, previous, options, stage, Host(plan.is_small))
    elif options.verbose:
        result = _attempt_with_log(game, start, previous, options, stage)
    else:
        result = compiled(attempt, plan.is_small)(game, start, previous, options, stage)
    jax.block_until_ready(result)  # unlike NumPy's wait, this one lets Ctrl-C through
    if options.verbose:
        end = result.found
        print_iteration(end.iterations, end.residual, Status(int(end.status)).name)
    return Result(result.found, *on_host((result.is_open, result.is_exact)))


def _attempt_with_log(
    game: BaseGame, start: Start | None, previous: Solution | None, options: Options, stage: Stage
) -> Result[Solution]:
    """A compiled solver cannot print, so it keeps a history that is printed when it ends."""
    rows = options.history_rows or min(int(options.max_iter), MOST_LOGGED) + 1
    result = compiled(attempt)(game, start, previous, options._replace(history_rows=rows), stage)
    history = jax.device_get(jax.block_until_ready(result.found.history))
    first = int(previous.iterations) if previous else 0
    for number in range(first, min(int(result.found.iterations), rows)):
        print_iteration(number, history.residual[number])
    if options.history_rows:
        return result
    return result._replace(found=result.found._replace(history=None))
