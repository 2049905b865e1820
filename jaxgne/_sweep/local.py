"""A job's chunks in this process. Only three are under way at a time, so memory stays flat.

The calling thread solves, since Python delivers Ctrl-C to the main thread alone. Meanwhile one
thread draws the next chunk, and another measures and keeps the last.
"""

import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor

from .._game.formulation import BaseGame
from .._jax.devices import with_settings
from .._solve.solution import Solution
from .job import Chunk, Job, Keep

GRACE_SECONDS = 1.0  # for the metrics of a solved chunk, once the sweep has been interrupted


def run_here(job: Job, chunks: Iterator[Chunk], keep: Keep) -> None:
    """However it ends, no thread is left that could write to the folder after its lock is gone."""
    abandoned = threading.Event()

    def checkpoint() -> None:
        if abandoned.is_set():
            raise CancelledError

    def finish(chunk: Chunk, games: BaseGame, solved: Solution) -> None:
        keep(chunk, job.rows(chunk, solved, job.measure(games, solved, checkpoint)))

    pool, deadline = ThreadPoolExecutor(2, "sweep"), threading.Timer(GRACE_SECONDS, abandoned.set)
    try:
        finishing: Future[None] = pool.submit(lambda: None)
        for chunk, games in _drawn_ahead(job, chunks, pool):
            solved = job.solve(games)
            finishing.result()
            finishing = pool.submit(with_settings(finish), chunk, games, solved)
        finishing.result()
    finally:
        deadline.start()
        pool.shutdown()
        deadline.cancel()


def _drawn_ahead(
    job: Job, chunks: Iterator[Chunk], pool: ThreadPoolExecutor
) -> Iterator[tuple[Chunk, BaseGame]]:
    drawings = ((chunk, pool.submit(with_settings(job.draw), chunk)) for chunk in chunks)
    upcoming = next(drawings, None)
    while upcoming:
        chunk, games = upcoming[0], upcoming[1].result()
        upcoming = next(drawings, None)
        yield chunk, games
