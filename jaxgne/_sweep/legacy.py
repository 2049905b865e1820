"""The check of a folder of version 1 or 2, which has three kinds of checksum and its rows."""

import math
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._base.checks import is_key
from .accuracy import Accuracy
from .chunk_file import read_chunk
from .comparison import Findings, compare
from .fingerprint import PROBED, SOLVER, Fingerprint, Trial, probed_points
from .job import Chunk, Job
from .manifest import Checksums, Manifest
from .store import Stored

GAME_ROUNDING = 1e-6  # the relative change in the games' checksum that those versions allowed


def findings(
    job: Job, manifest: Manifest, stored: list[Stored], trial: Callable[[Chunk], Trial]
) -> Iterator[Findings]:
    """Compare the checksums, and then the first stored rows at some points of the grid."""
    assert manifest.checksums is not None
    checksums, ordered = manifest.checksums, sorted(stored, reverse=True)
    summed = trial(Chunk(job.grid.points(checksums.point)[0], 0, checksums.games))
    if not math.isclose(checksums.game, _sum_of_games(summed), rel_tol=GAME_ROUNDING):
        yield Findings(frozenset({"game"}))
    earliest = {each.chunk.point: each for each in ordered}
    points = {*probed_points(job, sorted(earliest)), *earliest.keys() & {summed.chunk.point}}
    for point in sorted(points):
        count = checksums.games if point == summed.chunk.point else PROBED
        rows = read_chunk(earliest[point].file)
        rows = {name: values[:count] for name, values in rows.items() if name not in job.grid.axes}
        old = Fingerprint(job.grid.texts(point), manifest.solver, rows, [], [])
        today = trial(old.chunk_in(job))
        has_same_x = _has_same_x(job, checksums, old, today) if today is summed else None
        yield compare(job, old, today, bool(has_same_x))
        if has_same_x is False and "x" not in rows:
            names = frozenset({"x"})
            yield Findings(names) if manifest.solver == SOLVER else Findings(doubtful=names)


def _has_same_x(job: Job, checksums: Checksums, old: Fingerprint, today: Trial) -> bool | None:
    """The checksum covers the games that were solved then, so it tells only if they still are."""
    solved = old.rows["success"]
    if (solved & ~today.rows["success"]).any():
        return None
    found, share = _sum(np.where(solved, today.solved.x.T, 0)), Accuracy.of(job, today, old.rows)
    return math.isclose(checksums.x, found, rel_tol=share.solution, abs_tol=share.solution)


def _sum_of_games(trial: Trial) -> float:
    return sum(_sum(leaf, logarithmic=True) for leaf in jax.tree.leaves(trial.games))


def _sum(values: np.ndarray, logarithmic: bool = False) -> float:
    if is_key(values):
        values = np.asarray(jax.random.key_data(values))
    sizes = abs(np.nan_to_num(np.ravel(values).astype(float), posinf=0, neginf=0))
    return float((np.log1p(sizes) if logarithmic else sizes) @ np.linspace(1, 2, len(sizes)))
