"""Opening a folder for a job: check that it holds the same study, and make room for more rows."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from pathlib import Path

from . import legacy
from .columns import Columns, Kinds, is_solution, kinds_of, merged
from .comparison import Findings, compare
from .fingerprint import Fingerprint, Trial, probe_at, probed_points
from .job import Chunk, Job, Keep
from .manifest import Manifest, refusal
from .result import Sweep
from .store import Store, Stored


def open_folder(job: Job, store: Store, old: Manifest | None, first: Trial, result: Sweep) -> Keep:
    """Put the folder's chunks in the result, and return the function that adds another to both."""

    @functools.cache
    def trial(chunk: Chunk) -> Trial:
        return first if chunk == first.chunk else Trial.of(job, chunk)

    stored = [] if old is None else _checked_chunks(job, store, old, trial)
    trials = [trial(probe_at(job, point)) for point in probed_points(job, range(job.grid.size))]
    fingerprints = [Fingerprint.of(job, each) for each in trials]
    manifest = Manifest.begun(job, fingerprints) if old is None else old.grown(job, fingerprints)
    kinds = _kinds(job, trials, stored)
    on_disk = kinds_of({"game": first.rows["game"]} | job.grid.cells(0, 1)) | kinds
    index = store.index(manifest, job.grid)
    for each in stored:
        index.files[each.chunk] = each.file
        result._add(each.chunk, index, each.statuses, kinds)
    store.hide_others(index)
    if old is None or old.settings != manifest.settings or any(job.missing(index.files)):
        store.lay_out(manifest, index, stored, on_disk)

    def save(chunk: Chunk, rows: Columns) -> None:
        _check_fit(rows, kinds)
        store.add(index, chunk, rows, on_disk)
        result._add(chunk, index, Counter(rows["status"].tolist()), kinds)

    return save


def _checked_chunks(
    job: Job, store: Store, old: Manifest, trial: Callable[[Chunk], Trial]
) -> list[Stored]:
    stored = [
        s for s in store.index(old, job.grid).scan() if s.chunk.first + s.chunk.games <= job.n
    ]
    if old.checksums:
        _act_on(legacy.findings(job, old, stored, trial), store.path)
    else:
        _act_on((compare(job, f, trial(f.chunk_in(job))) for f in old.fingerprints), store.path)
    return stored


def _act_on(findings: Iterable[Findings], folder: Path) -> None:
    doubtful: set[str] = set()
    for each in findings:
        if names := ", ".join(sorted(each.changed)):
            raise refusal(folder, f"its games or its metrics give other numbers (in {names})")
        doubtful |= each.doubtful
    if names := ", ".join(sorted(doubtful)):
        warnings.warn(
            f"The first answers in {folder} differ from today's (in {names}). That is to be "
            "expected from a release with another solver, if the games have several equilibria. "
            "If you have changed their costs or the metrics, use a new folder.",
            stacklevel=5,
        )


def _kinds(job: Job, trials: list[Trial], stored: list[Stored]) -> Kinds:
    """Of all columns but the grid's. The trials include a point of each family, so none lacks."""
    today = merged(kinds_of(trial.rows) for trial in trials)
    kept = {name: kind for name, kind in today.items() if job.solutions or not is_solution(name)}
    kinds = merged([kept, *(each.kinds for each in stored)])
    return {name: kind for name, kind in kinds.items() if name not in job.grid.axes}


def _check_fit(rows: Columns, kinds: Kinds) -> None:
    """Metrics that run in Python can return for a later game what the first ones did not show."""
    for name, kind in merged([kinds, kinds_of(rows)]).items():
        if kind != kinds.get(name):
            raise ValueError(
                f"The metric {name!r} has another type in later games than in the first, or was "
                "missing there. Return it for every game, in one type: 0.0, say, and not 0."
            )
