"""A job's chunks on Dask workers, which get the job with each task and send the rows back."""

import contextlib
import dataclasses
import functools
import itertools
import queue
import sys
import sysconfig
import uuid
import warnings
from collections.abc import Iterator
from typing import Any, NoReturn

from .._base.extras import extra
from .fingerprint import Fingerprint
from .job import Chunk, Job, Keep
from .worker import Report, environment, run_chunk

POLL_SECONDS = 1  # between looks for workers that have come or gone


class Cluster:
    """Rows count only if their worker has the client's settings and its fingerprint."""

    def __init__(self, client: Any) -> None:
        if not isinstance(client, extra("distributed", "cluster").Client):
            raise TypeError(f"client must be a distributed.Client, not {type(client).__name__}.")
        self.client, self.environment, self.empty = client, environment(), False
        self._threads()
        for address, found in client.run(environment, on_error="return").items():
            if isinstance(found, dict):
                self._check_environment(address, found)
            elif not isinstance(found, OSError):  # a worker that has just left does no harm
                self._refuse(address, f"it cannot run this release of jaxgne ({found!r})")

    def run(self, job: Job, chunks: Iterator[Chunk], fingerprint: Fingerprint, keep: Keep) -> None:
        """Two chunks for each thread are under way at a time, so memory stays flat."""
        task = functools.partial(self.client.submit, run_chunk, _packed(job, fingerprint))
        running: dict[Any, Chunk] = {}
        done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        try:
            while True:
                room = 2 * max(self._threads(), 1) - len(running)
                for chunk in itertools.islice(chunks, max(room, 0)):
                    future = task(chunk, key=f"jaxgne-run-{uuid.uuid4().hex}")
                    running[future] = chunk
                    future.add_done_callback(done.put)
                if not running:
                    return
                try:
                    future = done.get(timeout=POLL_SECONDS)
                except queue.Empty:
                    continue
                # If a worker dies, Dask runs its tasks again elsewhere; result() waits for that.
                report, rows = future.result()
                self._check(report)
                keep(running.pop(future), rows)
        finally:
            for future in running:
                future.release()

    def _threads(self) -> int:
        """The threads of all workers, with a warning whenever there come to be none."""
        threads = sum(self.client.nthreads().values())
        if not threads and not self.empty:
            address = self.client.scheduler.address
            warnings.warn(
                f"The scheduler at {address} has no workers, and the sweep waits for one. "
                f"To start one: dask worker {address} --nthreads 1 --no-dashboard",
                stacklevel=4,
            )
        self.empty = not threads
        return threads

    def _check(self, report: Report) -> None:
        self._check_environment(report.address, report.environment)
        if report.changed:
            what = "draws other games" if "game" in report.changed else "computes other results"
            self._refuse(
                report.address,
                f"it {what} than the client. Look for a package, file or variable that differs "
                "there, or for random numbers that do not come from the key",
            )

    def _check_environment(self, address: str, found: dict[str, Any]) -> None:
        for name, value in self.environment.items():
            if found.get(name) != value:
                self._refuse(address, f"its {name} is {found.get(name)}, but the client's {value}")

    def _refuse(self, address: str, cause: str) -> NoReturn:
        with contextlib.suppress(OSError, KeyError):  # it may have left
            names = self.client.run(lambda dask_worker: dask_worker.name, workers=[address])
            address = address if names[address] == address else f"{names[address]!r} at {address}"
        raise ValueError(f"The worker {address} is refused: {cause}.")


def _packed(job: Job, fingerprint: Fingerprint) -> bytes:
    """Both, with the code of any function from a module that is not installed."""
    pickler = extra("cloudpickle", "cluster")
    installed = tuple(sysconfig.get_path(name) for name in ("purelib", "platlib", "stdlib"))
    functions = [job.sample, job.metrics, type(job.options["method"])]
    functions += [inner for f in functions if isinstance(f, functools.partial) for inner in f.args]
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
        return pickler.dumps(
            (dataclasses.replace(job), fingerprint)
        )  # without its compiled programs
    finally:
        for module in own:
            pickler.unregister_pickle_by_value(module)
