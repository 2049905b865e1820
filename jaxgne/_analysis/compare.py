"""Timing methods at equal accuracy.

Methods stop by their residual, and equal residuals can mean very different errors. So each method
runs at ever tighter tolerances, until its answer is close enough to a reference solution. Those
runs make a work-precision diagram, as in Hairer, Nørsett and Wanner (1993), section II.10.
"""

import functools
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from tqdm import tqdm

from .._base.checks import as_real, is_traced
from .._game.formulation import BaseGame
from .._game.network import Network
from .._jax.backend import rows_of
from .._methods.base import Method
from .._solve.batch import FEW_GAMES, solve_batch, stacked
from .._solve.entry import plan_for, with_hoisted_numbers
from .._solve.request import DEFAULT_MAX_ITER, as_request
from .._solve.solution import Solution
from .._solve.solve import solve
from .._solvers.auto import Auto
from .._solvers.interior.solver import InteriorPoint
from .comparison import Comparison, Run, Timing

FIRST_TOL, TIGHTER = 0.1, 10.0  # a method's first tolerance, and the factor to each next one
BEYOND = 1e-4  # the share of the wanted error that is the reference's tolerance, and the last one
LEAST_TOL = 100  # rounding errors
MOST_REPEATS, REPEAT_SECONDS = 5, 0.3  # a run is repeated while it has taken less in all

AnyMethod = Method | InteriorPoint


def compare(
    games: BaseGame | Sequence[BaseGame],
    methods: Mapping[str, AnyMethod],
    *,
    tol: float = 1e-6,
    reference: Any = None,
    max_iter: int = DEFAULT_MAX_ITER,
    init: Any = None,
    network: Network | None = None,
    progress: bool = False,
) -> Comparison:
    """Time some methods on a game or a batch, at equal accuracy, with the compile time apart.

    Each method gets the loosest tolerance of its own at which every game's error is within ``tol``.
    A game's error is max |x − x*| / max |x*|, for a reference solution x*. A method that does not
    get there is marked as such, with the error that it has reached.

    Args:
        games: One game, or a batch as ``solve_batch`` takes it.
        methods: The methods, by the names that the table shows.
        reference: x*, or a solution. By default it is found by ``Auto``, at a far smaller
            tolerance. A method that converges to another equilibrium is then measured against that.
        progress: Whether to show what is being run.

    The other options are those of ``solve``.

    >>> game = gne.games.Affine(Q=[[2.0, 1.0], [-1.0, 2.0]], c=-1.0).game()
    >>> result = gne.compare(game, {"FoRB": gne.methods.FoRB()})
    >>> result["FoRB"].solved, result["FoRB"].error <= 1e-6
    (1, True)
    """
    problem = _Games(stacked(games))
    options = {"max_iter": max_iter, "init": init, "network": network}
    _check(problem, methods, tol, options)
    with tqdm(total=len(methods), desc="reference", leave=False, disable=not progress) as bar:
        target = problem.exact(tol) if reference is None else problem.as_reference(reference)
        timings = {}
        for name, method in methods.items():
            bar.set_description(str(name))
            trial = _Trial(problem, method, options, float(tol))
            timings[name] = trial.timing(target, may_differ=reference is None)
            bar.update()
    n_unknown = int(np.isnan(target).any(axis=1).sum())
    return Comparison(timings, problem.count, float(tol), n_unknown, problem.dtype)


class _Games:
    """One game or a batch. A profile is flattened to a row for each game."""

    def __init__(self, games: BaseGame) -> None:
        request = as_request(games, None, None, 0, None, batch_axes=1)
        if is_traced(games):
            raise TypeError("compare measures real runs, so it cannot be used inside jit or vmap.")
        self.games, self.dtype = games, request.options.dtype
        self.axes = np.shape(games._batch_marker)
        self.count = self.axes[0] if self.axes else 1
        self.solve: Callable[..., Solution] = functools.partial(
            solve_batch if self.axes else solve, games
        )

    def last_tol(self, tol: float) -> float:
        return max(BEYOND * tol, LEAST_TOL * float(np.finfo(self.dtype).eps))

    def exact(self, tol: float, init: Solution | None = None) -> np.ndarray:
        """The default method's solutions, with NaN where it fails."""
        options: dict[str, Any] = {"tol": self.last_tol(tol)}
        if not self.axes or self.count > FEW_GAMES:
            return self._if_solved(self.solve(init=init, **options))
        # So few games are solved sooner than a batch is compiled.
        batch = jax.device_get((self.games, init))
        each = (rows_of(batch, row) for row in range(self.count))
        found = [solve(game, init=start, **options) for game, start in each]
        return np.concatenate(list(map(self._if_solved, found)))

    def as_reference(self, reference: Any) -> np.ndarray:
        x = reference.x if isinstance(reference, Solution) else as_real("reference", reference)
        if np.shape(x) != (shape := (*self.axes, *self.games._profile_shape())):
            raise ValueError(f"reference has shape {np.shape(x)}, but x has shape {shape}.")
        if isinstance(reference, Solution):
            return self._if_solved(reference)
        return np.reshape(x, (self.count, -1))

    @staticmethod
    def _if_solved(sol: Solution) -> np.ndarray:
        is_solved = np.reshape(sol.success, (-1, 1))
        return np.where(is_solved, np.reshape(np.asarray(sol.x), (len(is_solved), -1)), np.nan)


def _check(problem: _Games, methods: object, tol: Any, options: dict[str, Any]) -> None:
    """Raise any mistake before the first method has taken its time."""
    if not isinstance(methods, Mapping) or not methods:
        raise TypeError('methods must be a dict by name, such as {"FoRB": gne.methods.FoRB()}.')
    if np.ndim(as_real("tol", tol)) or not 0 < tol < 1:
        raise ValueError(f"tol is a relative error, so it must lie between 0 and 1, not {tol!r}.")
    if problem.count == 0:
        raise ValueError("The batch has no games.")
    for name, method in methods.items():
        if not isinstance(method, Method | InteriorPoint):
            raise TypeError(
                f"methods[{name!r}] must be an instance such as gne.methods.FoRB(), not {method!r}."
            )
        request = as_request(problem.games, method, None, **options, batch_axes=1)
        with_hoisted_numbers(plan_for, request)


class _Attempt(NamedTuple):
    tol: float
    solution: Solution  # in NumPy
    seconds: float


class _Trial:
    """One method's runs."""

    def __init__(
        self, problem: _Games, method: AnyMethod, options: dict[str, Any], tol: float
    ) -> None:
        self.problem, self.tol = problem, tol
        self.solve = functools.partial(problem.solve, method, **options)
        # These two compile a later solver, or a later phase, only once some game needs it.
        self.compiles_late = isinstance(method, Auto | InteriorPoint)
        first, second = (self._timed(tol=FIRST_TOL, max_iter=0)[1] for _ in range(2))
        self.compile_seconds = max(first - second, 0)

    def timing(self, target: np.ndarray, may_differ: bool) -> Timing:
        attempts = self._descent(target)
        is_off = self._is_off(attempts[-1], target)
        if may_differ and is_off.any():  # Newton's method goes on to the nearest equilibrium
            start = jax.tree.map(np.nan_to_num, attempts[-1].solution)
            target = np.where(is_off[:, None], self.problem.exact(self.tol, start), target)

        def rank(attempt: _Attempt) -> tuple[int, float]:
            return int((self._errors(attempt, target) <= self.tol).sum()), attempt.tol

        best = max(attempts, key=rank)
        if rank(best)[0] < self.problem.count:
            best = attempts[-1]
        elif best.tol < FIRST_TOL:  # half a step looser may do too
            attempts.append(self._attempt(best.tol * TIGHTER**0.5))
            best = max(attempts, key=rank)
        attempts.sort(key=lambda attempt: -attempt.tol)
        runs = [self._run(attempt, target) for attempt in attempts if attempt.tol >= best.tol]
        counts = best.solution.evaluations, best.solution.rounds
        evaluations, rounds = (float(np.median(count)) for count in counts)
        return Timing(rank(best)[0], *runs[-1], self.compile_seconds, evaluations, rounds, runs)

    def _descent(self, target: np.ndarray) -> list[_Attempt]:
        """Tighten the tolerance for as long as that can bring some game nearer."""
        attempts, last_tol = [self._attempt(FIRST_TOL)], self.problem.last_tol(self.tol)
        while (is_off := self._is_off(last := attempts[-1], target)).any() and last.tol > last_tol:
            factor = TIGHTER
            if not last.solution.success.all():  # a failure may take all of max_iter in each run
                factor = max(factor, 2 * self._errors(last, target)[is_off].max() / self.tol)
            attempts.append(self._attempt(max(last.tol / factor, last_tol)))
        return attempts

    def _is_off(self, attempt: _Attempt, target: np.ndarray) -> np.ndarray:
        """The games that the method has solved by its own test, and that are still too far off."""
        return np.ravel(attempt.solution.success) & (self._errors(attempt, target) > self.tol)

    def _errors(self, attempt: _Attempt, target: np.ndarray) -> np.ndarray:
        """NaN for a game without a reference. An x* of 0 makes the error absolute."""
        distance = abs(np.reshape(attempt.solution.x, target.shape) - target).max(axis=1)
        size = abs(target).max(axis=1)
        return np.nan_to_num(distance, nan=np.inf) / np.where(size == 0, 1, size)

    def _run(self, attempt: _Attempt, target: np.ndarray) -> Run:
        error = np.fmax.reduce(self._errors(attempt, target))
        return Run(float(np.median(attempt.solution.iterations)), float(error), attempt.seconds)

    def _attempt(self, tol: float) -> _Attempt:
        solution, first = self._timed(tol=tol)
        times = [self._timed(tol=tol)[1]] if self.compiles_late else [first]
        self.compile_seconds += max(first - times[0], 0)
        while len(times) < MOST_REPEATS and sum(times) < REPEAT_SECONDS:
            times.append(self._timed(tol=tol)[1])
        return _Attempt(tol, jax.device_get(solution), float(np.median(times)))

    def _timed(self, **limits: float) -> tuple[Solution, float]:
        began = time.perf_counter()
        solution = jax.block_until_ready(self.solve(**limits))
        return solution, time.perf_counter() - began
