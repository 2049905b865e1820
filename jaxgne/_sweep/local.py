"""A job's chunks in this process. Only a few are under way at a time, so memory stays flat."""

import itertools
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from .job import Chunk, Columns, Job


def run_here(job: Job, chunks: Iterator[Chunk]) -> Generator[tuple[Chunk, Columns], None, None]:
    """A second thread draws the next chunk while one is solved or written."""
    pool = ThreadPoolExecutor(2)
    running: dict[Future[Columns], Chunk] = {}
    try:
        while True:
            for chunk in itertools.islice(chunks, 3 - len(running)):
                running[pool.submit(job.run, chunk)] = chunk
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    finally:
        pool.shutdown(cancel_futures=True)
