"""Where a job's chunks are computed. Only a few are under way at a time, so memory stays flat."""

import functools
import itertools
import sys
import sysconfig
import threading
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, ThreadPoolExecutor, wait
from typing import Any

from .._base.extras import extra
from .job import Columns, Job


class Local:
    """This process. A second thread draws the next chunk while one is solved or written."""

    def __init__(self, job: Job) -> None:
        self.job = job

    def fingerprint(self) -> dict[str, float]:
        return self.job.fingerprint()

    def run(self, chunks: Iterable[int]) -> Iterator[tuple[int, Columns]]:
        waiting, pool, running = iter(chunks), ThreadPoolExecutor(2), {}  # type: ignore[var-annotated]
        try:
            while True:
                for chunk in itertools.islice(waiting, 3 - len(running)):
                    running[pool.submit(self.job.run, chunk)] = chunk
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            pool.shutdown(cancel_futures=True)


class Cluster:
    """Dask workers, which get the job with each task and send the rows back."""

    def __init__(self, job: Job, client: Any) -> None:
        self.distributed = extra("distributed", "cluster")
        if not isinstance(client, self.distributed.Client):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        self.client, self.blob = client, _packed(job)

    def _submit(self, task: str, *arguments: Any) -> Any:
        key = f"jaxgne-{task}-{uuid.uuid4().hex}"
        return self.client.submit(_on_worker, self.blob, task, *arguments, key=key)

    def fingerprint(self) -> dict[str, float]:
        return self._submit("fingerprint").result()

    def run(self, chunks: Iterable[int]) -> Iterator[tuple[int, Columns]]:
        waiting, running = iter(chunks), {}  # type: ignore[var-annotated]
        try:
            while True:
                room = 2 * max(sum(self.client.nthreads().values()), 1) - len(running)
                for chunk in itertools.islice(waiting, max(room, 0)):
                    running[self._submit("run", chunk)] = chunk
                if not running:
                    return
                # If a worker dies, Dask runs its tasks again elsewhere; result() waits for that.
                for future in self.distributed.wait(
                    list(running), return_when="FIRST_COMPLETED"
                ).done:
                    yield running.pop(future), future.result()
        finally:
            for future in running:
                future.release()


def _packed(job: Job) -> bytes:
    """The job, with the code of any function from a module that is not installed."""
    pickler = extra("cloudpickle", "cluster")
    installed = tuple(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib"))
    functions = (job.sample, job.metrics, type(job.options["method"]))
    names = {getattr(getattr(f, "func", f), "__module__", None) or "" for f in functions}
    names -= pickler.list_registry_pickle_by_value()
    own = [
        module
        for name in names
        if (module := sys.modules.get(name)) and name.partition(".")[0] != "jaxgne"
        if not (getattr(module, "__file__", None) or installed[0]).startswith(installed)
    ]
    for module in own:
        pickler.register_pickle_by_value(module)
    try:
        return pickler.dumps(job)
    finally:
        for module in own:
            pickler.unregister_pickle_by_value(module)


_UNPACKING = threading.Lock()


@functools.lru_cache(maxsize=4)
def _unpacked(blob: bytes) -> Job:
    """Once for each worker, since fresh copies of the functions would compile again."""
    return extra("cloudpickle", "cluster").loads(blob)


def _on_worker(blob: bytes, task: str, *arguments: Any) -> Any:
    with _UNPACKING:
        job = _unpacked(blob)
    return getattr(job, task)(*arguments)
