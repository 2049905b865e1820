"""Which solvers a game gets, in what order, and with which form of the Jacobian.

The plan depends on the game's structure, the method and the platform, and on whether there is a
start or a history. It never depends on the entry point, so ``solve``, ``jit``, ``vmap``,
``solve_batch`` and ``grad`` all reach the same equilibrium.
"""

import dataclasses
import enum

import jax

from .._base.pytree import Static
from .._game.formulation import BaseGame
from .._jax.compiling import compiled
from .._jax.structure import largest_array
from .._kkt.forms import Form, choose_form
from .._methods.base import Method
from .._problem.inclusion import Inclusion
from .._problem.operator import GameFunctions, KKTOperator
from .._solvers.auto import Auto
from .._solvers.interior.solver import InteriorPoint
from .._solvers.totals.clearing import is_coupled, may_clear
from .request import Options, may_use_newton
from .translation import translate

FEW_UNKNOWNS = 64  # up to which Newton's method is about as fast as splitting
# About as many steps of splitting as the interior point costs, with a factorisation and without.
BUDGET, MATRIX_FREE_BUDGET = 1500, 20_000
# Up to these sizes the compiler's optimiser gains nothing.
SMALL_UNKNOWNS, SMALL_ARRAY = 32, 1024
# The unknowns in one block of a batch, so that its working arrays fit a core's cache. Beyond the
# interior point's limits, waiting for a block's slowest game costs more than the calls it saves.
SPLITTING_BLOCK, INTERIOR_BLOCK, INTERIOR_BLOCK_WORK = 3000, 1500, 1e7


class Solver(enum.Enum):
    TOTALS = "Newton's method on the totals"
    SPLITTING = "splitting"
    INTERIOR = "the interior point"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Stage:
    """One solver's turn. A later stage runs only on a game that the earlier ones left open."""

    solver: Solver
    block: int  # the games of a batch that a core solves side by side
    form: Form = Form.MATRIX_FREE
    budget: int | None = None  # the iterations for which splitting may expect to go on
    recovers: bool = True  # whether the interior point has its last phase
    resumes: bool = False  # from where the stage before gave up, rather than from the start
    presolves: bool = False
    is_fallback: bool = False  # it runs only where the game's numbers have made presolve inexact

    def __str__(self) -> str:
        text = self.solver.value
        if self.solver is Solver.INTERIOR:
            text += f" (Jacobian: {self.form.value})"
        if self.budget is not None:
            text += f", while it expects to need under {self.budget} steps"
        return text + ", without presolve if the numbers forbid that" * self.is_fallback


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    stages: tuple[Stage, ...]
    platform: str
    n_decisions: int
    n_multipliers: int
    is_small: bool  # whether the solve is a few Newton steps on a few numbers

    def __str__(self) -> str:
        counts = {"decision": self.n_decisions, "multiplier": self.n_multipliers}
        sizes = " and ".join(f"{n} {name}{'s' * (n != 1)}" for name, n in counts.items())
        lines = [f"  {number}. {stage}" for number, stage in enumerate(self.stages, start=1)]
        return "\n".join([f"Plan for {sizes}, on {self.platform}:", *lines])


def plan(game: BaseGame, options: Options, platform: str, warm: bool) -> Plan:
    """The plan for one game. Only its shapes are read, and JAX keeps the result."""
    return compiled(_plan).eval_shape(game, options, Static(platform), Static(warm))


def _plan(game: BaseGame, options: Options, platform: Static[str], warm: Static[bool]) -> Plan:
    # The papers' methods, networks and histories show the game as it was stated.
    presolves = may_use_newton(options) and not options.history_rows
    translation = translate(game, options, presolves)
    inclusion = translation.inclusion
    translation.topology(options.method, options.network)  # refuses a method that does not suit
    stages = [_splitting(inclusion)]
    if options.network is None:
        stages = stages_for(inclusion, options.method, warm.value)
    stages = [dataclasses.replace(stage, presolves=presolves) for stage in stages]
    if translation.switches is not None:
        stated = translate(game, options, presolves=False).inclusion
        last = stages_for(stated, options.method, warm.value)[-1]
        stages.append(dataclasses.replace(last, is_fallback=True, resumes=False))

    operator = KKTOperator(GameFunctions(inclusion))
    largest = max(map(largest_array, (inclusion.gradient, inclusion.constraints)))
    is_small = (
        may_use_newton(options) and operator.size <= SMALL_UNKNOWNS and largest <= SMALL_ARRAY
    )
    sizes = operator.own.size, operator.size - operator.own.size
    return Plan(tuple(stages), platform.value, *sizes, is_small)


def stages_for(inclusion: Inclusion, method: Method | InteriorPoint, warm: bool) -> list[Stage]:
    """The solvers for one inclusion, with a coordinator."""
    if isinstance(method, InteriorPoint):
        return [_interior(inclusion)]
    if not isinstance(method, Auto) or (inclusion.has_prox and inclusion.jointly_convex):
        return [_splitting(inclusion)]
    stages, interior = [_totals(inclusion)] if may_clear(inclusion) else [], _interior(inclusion)
    if interior.form is Form.MATRIX_FREE and inclusion.jointly_convex:
        # Without a factorisation the interior point is weak, so it only finishes the work.
        interior = dataclasses.replace(interior, resumes=True)
        stages.append(_splitting(inclusion, MATRIX_FREE_BUDGET))
    elif _suits_splitting(inclusion) and not warm:
        stages.append(_splitting(inclusion, BUDGET))
    return [*stages, interior]


def _suits_splitting(inclusion: Inclusion) -> bool:
    """Splitting is slow on curved costs, over a horizon, and on local sets with no projection.

    It is slow too where the shared rows are so many that those which bind are nearly dependent.
    """
    n_shared = inclusion.duals_of("multipliers", inclusion.shapes.dual).size
    has_projections = "private" not in inclusion.kinds or "strategies" in inclusion.kinds
    return (
        inclusion.affine
        and inclusion.jointly_convex
        and inclusion.stages is None
        and has_projections
        and 2 * n_shared <= inclusion.shapes.primal.size
        and inclusion.shapes.size > FEW_UNKNOWNS
    )


def _totals(inclusion: Inclusion) -> Stage:
    """It has few working arrays. But a search for each sum waits for the block's slowest agent."""
    unknowns = SPLITTING_BLOCK * (1 if is_coupled(inclusion.sets[0]) else 4)
    return Stage(Solver.TOTALS, unknowns // inclusion.shapes.size)


def _splitting(inclusion: Inclusion, budget: int | None = None) -> Stage:
    return Stage(Solver.SPLITTING, SPLITTING_BLOCK // inclusion.shapes.size, budget=budget)


def _interior(inclusion: Inclusion) -> Stage:
    if inclusion.has_prox:
        raise ValueError(
            "InteriorPoint cannot take a Prox. Write it with L1 or MaxOf, or else use Auto(), "
            "which needs convex constraints that bind all players alike for that."
        )
    form, work = choose_form(functions := GameFunctions(inclusion))
    block = min(INTERIOR_BLOCK_WORK / work, INTERIOR_BLOCK / KKTOperator(functions).size)
    return Stage(Solver.INTERIOR, int(block), form)
