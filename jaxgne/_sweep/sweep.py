"""Drawing and solving very many games."""

import contextlib
import numbers
import sys
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from tqdm import tqdm

from .._base.checks import as_count
from .._base.pytree import brief
from .._game.network import Network
from .._methods.base import Method
from .._solve.request import DEFAULT_MAX_ITER
from .._solvers.auto import Auto
from .cluster import Cluster
from .columns import Columns
from .fingerprint import Fingerprint, Trial, probe_at
from .grid import as_lists
from .job import Chunk, Job
from .local import run_here
from .result import Sweep
from .resume import open_folder
from .store import Store


def sweep(
    sample: Callable[..., Any],
    n: int,
    *,
    key: Any = 0,
    out: Any = None,
    method: Method | None = None,
    tol: Any = None,
    max_iter: Any = DEFAULT_MAX_ITER,
    network: Network | None = None,
    metrics: Callable[..., Mapping[str, Any]] | None = None,
    grid: Mapping[str, Any] | None = None,
    solutions: bool = False,
    chunk_size: int | None = None,
    client: Any = None,
    progress: bool = True,
) -> Sweep:
    """Draw and solve n games in chunks. Game i is ``sample(jax.random.fold_in(key, i))``.

    Args:
        sample: Maps a key to a game or a model, and works under ``jax.vmap``.
        key: A JAX key, or a seed.
        out: A folder for the table, in Parquet. The same call carries on after any interruption,
            and one with a larger n or more grid values solves only what is missing.
        metrics: ``metrics(game, sol)`` returns a dict of further columns for one game.
        grid: Lists of values by name. The same n keys are used at each combination, which
            ``sample`` gets as keyword arguments. Floats are traced; other values may set shapes.
        solutions: Whether to keep x, the multipliers and any expected actions, flattened.
        chunk_size: The games in a chunk. A folder keeps its size until n grows.
        client: A ``distributed.Client``, whose workers then do the work.

    The other options are those of ``solve``.
    """
    if not callable(sample):
        raise TypeError(
            f"sample must be a function from a key to a game, not {type(sample).__name__}."
        )
    if not (metrics is None or callable(metrics)):
        raise TypeError("metrics must be one function of (game, sol) that returns a dict.")
    if (n := as_count("n", n)) >= 2**32:
        raise ValueError("n must be below 2^32, the number of keys that fold_in can give.")
    began, key, wide = time.perf_counter(), _as_key(key), jax.config.read("jax_enable_x64")
    options = {
        "method": Auto() if method is None else method,
        "tol": tol,
        "max_iter": max_iter,
        "network": network,
    }
    key_data, kind = np.asarray(jax.random.key_data(key)), str(jax.random.key_impl(key))
    job = Job(sample, n, key_data, kind, options, metrics, as_lists(grid), bool(solutions), wide)
    job.plan()
    size = job.chunk_size if chunk_size is None else as_count("chunk_size", chunk_size)
    job.chunk_size = min(size, n)
    if n > 1:
        job.check_randomness()
    cluster = None if client is None else Cluster(client)
    store, result = None if out is None else Store(out), Sweep(job.grid)

    with contextlib.ExitStack() as stack:
        manifest = stack.enter_context(store.writing(job)) if store else None
        if manifest and manifest.settings["n"] == n:
            job.chunk_size = manifest.chunk_size
        bar = stack.enter_context(_progress_bar(n * job.grid.size, progress))
        first = Trial.of(job, probe_at(job, 0))  # this compiles, and raises any mistake early
        save = open_folder(job, store, manifest, first, result) if store else result._hold
        ready, missing = time.perf_counter(), job.missing(list(result._chunks))
        bar.set_description("solving", refresh=False)
        bar.reset()
        bar.update(result.counts.total())

        def keep(chunk: Chunk, rows: Columns) -> None:
            save(chunk, rows)
            result.computed += chunk.games
            bar.update(chunk.games)

        if cluster:
            cluster.run(job, missing, Fingerprint.of(job, first), keep)
        else:
            run_here(job, missing, keep)
    result.compile_seconds, result.seconds = ready - began, time.perf_counter() - ready
    return result


def _progress_bar(total: int, shown: bool) -> Any:
    looks: dict[str, Any] = {"unit": " games", "leave": False, "disable": not shown}
    if not sys.stderr.isatty():  # a log file wants few updates, and a line end after them
        looks |= {"mininterval": 10, "leave": True}
    return tqdm(desc="compiling", total=total, **looks)


def _as_key(key: Any) -> Any:
    if isinstance(key, numbers.Integral):
        return jax.random.key(int(key))
    if getattr(key, "dtype", None) == np.uint32:
        key = jax.random.wrap_key_data(key)
    if not (
        jax.dtypes.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key) and key.ndim == 0
    ):
        raise TypeError(f"key must be one JAX key or a whole number, not {brief(key)}.")
    return key
