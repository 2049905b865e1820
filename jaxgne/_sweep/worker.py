"""What runs on a Dask worker."""

import functools
import threading
from typing import Any, NamedTuple

import jax

from .._base.extras import extra
from .._base.versions import version
from .columns import Columns
from .comparison import compare
from .fingerprint import SOLVER, Trial
from .job import Chunk, Job

# These change the numbers that a key gives, or the arithmetic. The job itself sets float64.
SETTINGS = ("jax_threefry_partitionable", "jax_default_matmul_precision")

_UNPACKING = threading.Lock()


class Report(NamedTuple):
    """A worker's account of itself, which comes with the rows of each chunk."""

    address: str
    environment: dict[str, Any]
    changed: frozenset[str]  # what differs from the client's fingerprint


def environment() -> dict[str, Any]:
    """What a worker must share with the client."""
    versions = {package: version(package) for package in ("jaxgne", "jax", "jaxlib")}
    return versions | {"solver": SOLVER} | {name: jax.config.values.get(name) for name in SETTINGS}


def run_chunk(blob: bytes, chunk: Chunk) -> tuple[Report, Columns]:
    address = extra("distributed", "cluster").get_worker().address
    try:
        with _UNPACKING:
            job, changed = _unpacked(blob)
    except Exception as error:  # the client has done the same, so the cause lies here
        raise ValueError(f"The worker {address} cannot run the sweep: {error!r}.") from error
    return Report(address, environment(), changed), job.run(chunk)


@functools.lru_cache(maxsize=4)
def _unpacked(blob: bytes) -> tuple[Job, frozenset[str]]:
    """Once for each worker, since fresh copies of the functions would compile again."""
    job, fingerprint = extra("cloudpickle", "cluster").loads(blob)
    return job, compare(job, fingerprint, Trial.of(job, fingerprint.chunk_in(job))).changed
