"""What every call to ``solve`` or ``solve_batch`` goes through, whatever transforms it."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import numpy as np

from .._base.checks import is_traced
from .._game.formulation import BaseGame
from .._jax.compiling import concrete, in_transformation
from .._jax.control import exact_products, frozen
from .._jax.devices import platform
from .._jax.interrupt import interruptible
from .._jax.recording import Unfit
from .._jax.records import holds_tracers, without_numbers
from .assumptions import warn_of_assumptions
from .attempt import Result
from .derivative import with_derivative
from .plan import Plan, plan
from .request import Options, Request
from .solution import Solution
from .start import Start

T = TypeVar("T")
S = TypeVar("S", bound=Solution)
Solve = Callable[[BaseGame, Start | None, Options, Plan], Result[Solution]]


class Runner(NamedTuple):
    """How to treat one game, or how to treat a batch."""

    now: Solve  # on concrete numbers
    traced: Solve  # within any transformation
    twin: Callable[..., Solution]  # ``derivative.twin``, for each game


def run(runner: Runner, request: Request) -> Solution:
    """Plan, solve, and within a transformation attach the derivative."""

    def solved(game: BaseGame, start: Start | None, options: Options) -> Solution:
        chosen = plan_for(game, start, options)
        if options.verbose:
            print(chosen, flush=True)
        if not in_transformation():
            warn_of_assumptions(game, options)
            return _solve_now(runner, Request(game, start, options), chosen).found
        result = _solve_within_transformation(runner, Request(game, start, options), chosen)
        return with_derivative(runner.twin, game, result, options, chosen)

    return trimmed(with_hoisted_numbers(solved, request))


def with_hoisted_numbers(function: Callable[..., T], request: Request) -> T:
    """Call ``function(game, start, options)``, with the functions' numbers among the options.

    A mixed game's ``local`` keeps its numbers, since their signs show how to presolve the game.
    """
    game, start, options = request
    kept = getattr(game, "local", None)
    (blank_game, blank), hoisted = without_numbers((game, options), options.dtype, kept)
    with exact_products():
        try:
            return function(blank_game, start, blank._replace(hoisted=hoisted))
        except Unfit:  # the game has been reshaped since it was built, so its functions must run
            return function(game, start, options)


def plan_for(game: BaseGame, start: Start | None, options: Options) -> Plan:
    """The plan of a game, or of each game in a batch."""
    axes = np.ndim(game._batch_marker)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[axes:], leaf.dtype), game)
    return plan(one, options._replace(verbose=False), platform(), warm=start is not None)


def _solve_within_transformation(
    runner: Runner, request: Request, chosen: Plan
) -> Result[Solution]:
    """Under a plain ``grad`` the numbers are known, so the value comes from a direct call."""
    known = concrete(request) if is_traced(request) and not holds_tracers(request) else None
    if known is None:
        game, start, options = frozen(request)
        return runner.traced(game, start, options._replace(verbose=False), chosen)
    with jax.core.eval_context():
        return _solve_now(runner, known, chosen)


def _solve_now(runner: Runner, request: Request, chosen: Plan) -> Result[Solution]:
    game, start, options = request
    with interruptible() as flag:
        result = runner.now(game, start, options._replace(interrupt=flag), chosen)
    return result._replace(found=jax.device_put(result.found))


def trimmed(solution: S) -> S:
    """Drop the rows of a concrete history that no game has reached."""
    if solution.history is None or is_traced(solution):
        return solution
    iterations = np.asarray(solution.iterations)
    rows = (*[slice(None)] * iterations.ndim, slice(iterations.max(initial=0) + 1))
    history = jax.tree.map(
        lambda v: jax.device_put(np.array(np.asarray(v)[rows])), solution.history
    )
    return solution._replace(history=history)
