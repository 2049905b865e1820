"""Whether today's games, solutions and metrics are those of a fingerprint.

The solver's accuracy enters as little as it can. Games are compared by their own numbers, a stored
solution is tested in today's game, and today's metrics are evaluated at the stored solution.
"""

from typing import NamedTuple

import jax
import numpy as np

from .._solve.batch import solve_batch
from .accuracy import Accuracy
from .columns import Columns, is_metric, is_solution
from .fingerprint import SOLVER, Fingerprint, Trial, digests
from .job import Job
from .replay import Replay


class Findings(NamedTuple):
    """The columns that differ, with ``game`` for the games themselves."""

    changed: frozenset[str] = frozenset()
    doubtful: frozenset[str] = frozenset()  # another solver would explain these too


def compare(job: Job, old: Fingerprint, trial: Trial, has_same_x: bool = False) -> Findings:
    """``has_same_x`` says that x is known to agree, although the fingerprint may lack it."""
    accuracy = Accuracy.of(job, trial, old.rows)
    if old.arrays and not _are_same_games(job, old, trial, accuracy):
        return Findings(frozenset({"game"}))
    if misfits := _misfits(old.rows, trial.rows):
        return Findings(misfits)
    replay = Replay(job, trial, old.rows, accuracy)
    solutions = _compare_solutions(replay, old)
    if solutions.changed:
        return solutions
    metrics = _compare_metrics(replay, old, has_same_x)
    return Findings(metrics.changed, metrics.doubtful | solutions.doubtful)


def _are_same_games(job: Job, old: Fingerprint, trial: Trial, accuracy: Accuracy) -> bool:
    """A release may reorder a game's arrays or add some. The functions show which is which."""
    arrays, functions = digests(job, trial.games)
    return (
        len(old.functions) == len(functions)
        and all(map(accuracy.are_equal, old.functions, functions))
        and all(any(accuracy.are_equal(stored, new) for new in arrays) for stored in old.arrays)
    )


def _misfits(old: Columns, new: Columns) -> frozenset[str]:
    """The metrics that have come or gone, and the columns of another length."""
    names = filter(is_metric, old.keys() ^ new.keys())
    lengths = (name for name in old.keys() & new.keys() if old[name].size != new[name].size)
    return frozenset([*names, *lengths])


def _compare_solutions(replay: Replay, old: Fingerprint) -> Findings:
    """A game whose status has changed says nothing, since a release may have corrected it."""
    trial, accuracy, is_same_solver = replay.trial, replay.accuracy, old.solver == SOLVER
    solved = old.rows["success"] & trial.rows["success"]

    def further_than(share: float, least_size: float) -> frozenset[str]:
        return frozenset(
            name
            for name in filter(is_solution, old.rows.keys() & trial.rows.keys())
            if (_distance(old.rows[name], trial.rows[name], least_size)[solved] > share).any()
        )

    moved = further_than(max(accuracy.tol, accuracy.rounding), least_size=0)
    far = further_than(accuracy.solution, least_size=1)  # a price of zero has no size of its own
    if not replay.is_whole:
        decisions = far & {"x", "expected_actions"}
        return Findings(decisions if is_same_solver else frozenset(), far)
    if moved and (is_same_solver or not old.arrays):  # else the digests have the last word
        # Another generation of the solver may have measured its residual differently.
        allowed = max(2 * accuracy.tol, accuracy.rounding if is_same_solver else accuracy.solution)
        if (_residuals(replay)[solved] > allowed).any():
            return Findings(moved)
    return Findings(doubtful=far)


def _residuals(replay: Replay) -> np.ndarray:
    """Of the stored solutions in today's games."""
    job, options = replay.job, replay.job.options.copy()
    options["max_iter"] = 0
    start = jax.tree.map(np.nan_to_num, replay.solution)  # an unsolved game may hold NaN
    with jax.enable_x64(job.x64):
        found = solve_batch(replay.trial.games, init=start, **options)
    return np.asarray(found.residual)


def _distance(old: np.ndarray, new: np.ndarray, least_size: float) -> np.ndarray:
    """For each game, relative to its largest entry."""
    old, new = (np.nan_to_num(v, posinf=0, neginf=0).reshape(len(v), -1) for v in (old, new))
    size = np.maximum(abs(old), abs(new)).max(axis=1, initial=least_size)
    return abs(old - new).max(axis=1) / np.where(size > 0, size, 1)


def _compare_metrics(replay: Replay, old: Fingerprint, has_same_x: bool) -> Findings:
    """A difference is only doubtful in an entry that reads what the solver may have changed."""
    is_same_solver = old.solver == SOLVER
    differing = replay.differing_entries(is_same_solver)
    if not differing:
        return Findings()
    new, accuracy = replay.trial.rows, replay.accuracy
    is_near = old.rows["success"] & new["success"]
    if "x" in old.rows:
        is_near &= _distance(old.rows["x"], new["x"], least_size=1) <= accuracy.solution
    else:
        is_near &= is_same_solver or has_same_x
    # The same x may come with other multipliers from another solver, where they are not unique.
    excused = replay.entries_that_read(x_of=~is_near, others_of=~is_near | (not is_same_solver))
    changed = frozenset(name for name, mask in differing.items() if (mask & ~excused[name]).any())
    return Findings(changed, frozenset(differing) - changed)
