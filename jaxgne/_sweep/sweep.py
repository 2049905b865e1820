"""Drawing and solving very many games."""

import contextlib
import hashlib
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
from .job import Job, check_column
from .result import Sweep
from .runners import Cluster, Local
from .store import Store, read_chunk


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
        out: A folder for the table, in Parquet. The same call carries on after any interruption.
        metrics: ``metrics(game, sol)`` returns a dict of further columns for one game.
        grid: Lists of values by name. The same n keys are used at each combination, which
            ``sample`` gets as keyword arguments. Floats are traced; other values may set shapes.
        solutions: Whether to keep x, the multipliers and any expected actions, flattened.
        chunk_size: The games in a chunk. A folder keeps the size with which it began.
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
    job = Job(sample, n, key_data, kind, options, metrics, _as_grid(grid), bool(solutions), wide)
    fitting = job.check()
    job.chunk_size = min(fitting if chunk_size is None else as_count("chunk_size", chunk_size), n)
    store, settings, result = None if out is None else Store(out), _settings(job), Sweep()

    with contextlib.ExitStack() as stack:
        if store:
            store.check(settings)  # before the lock adds a file to a folder that is not ours
            stack.enter_context(store.writing())
            job.chunk_size = (store.check(settings) or {}).get("chunk_size", job.chunk_size)
        runner = Local(job) if client is None else Cluster(job, client)
        looks: dict[str, Any] = {"unit": " games", "leave": False, "disable": not progress}
        if not sys.stderr.isatty():  # a log file wants few updates, and a line end after them
            looks |= {"mininterval": 10, "leave": True}
        bar = stack.enter_context(tqdm(desc="compiling", total=n * job.n_points, **looks))
        fingerprint = runner.fingerprint()
        if store:
            store.begin(settings, job.chunk_size, fingerprint)
            for chunk, file in store.sound_chunks():
                result._add(chunk, file, read_chunk(file, ["status"])["status"])
        ready, missing = (
            time.perf_counter(),
            (c for c in range(job.n_chunks) if c not in result._chunks),
        )
        bar.set_description("solving", refresh=False)
        bar.reset()
        bar.update(result.counts.total())
        for chunk, rows in stack.enter_context(contextlib.closing(runner.run(missing))):  # type: ignore[type-var]
            result._add(chunk, store.add(chunk, rows) if store else rows, rows["status"])
            result.computed += len(rows["game"])
            bar.update(len(rows["game"]))
    result.compile_seconds, result.seconds = ready - began, time.perf_counter() - ready
    return result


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


def _as_grid(grid: Any) -> dict[str, list[Any]]:
    if not isinstance(grid, Mapping | None):
        raise TypeError("grid must be a dict with a list of values for each name.")
    lists = {}
    for name, values in (grid or {}).items():
        check_column("A grid's parameter", name)
        array = np.asarray(values)
        if array.ndim != 1 or not len(array) or array.dtype.kind not in "biufU":
            raise ValueError(
                f"grid[{name!r}] must be a list of numbers or of strings, and not empty."
            )
        if array.dtype.kind == "f" and np.isnan(array).any():
            raise ValueError(f"grid[{name!r}] contains NaN.")
        lists[name] = array.tolist()
    return lists


def _settings(job: Job) -> dict[str, Any]:
    """What must match for a sweep to carry on in a folder."""
    options, sample = job.options, getattr(job.sample, "func", job.sample)
    owner = getattr(getattr(sample, "__self__", None), "__name__", None)
    return {
        "sample": owner or getattr(sample, "__name__", type(sample).__name__),
        "arguments": {
            name: value
            for name, value in getattr(job.sample, "keywords", {}).items()
            if isinstance(value, int | float | str) and name not in job.grid
        },
        "n": job.n,
        "key": [job.key_kind, *job.key_data.tolist()],
        "method": type(options["method"]).__name__,
        "method_options": _described(options["method"]),
        "tol": None if options["tol"] is None else float(options["tol"]),
        "max_iter": int(options["max_iter"]),
        "network": _described(options["network"]),
        "grid": [[name, list(map(str, values))] for name, values in job.grid.items()],
        "metrics": job.metrics is not None,
        "solutions": job.solutions,
        "float64": bool(job.x64),
    }


def _described(value: Any) -> Any:
    """Options as JSON, with a checksum for each array."""
    if value is None or isinstance(value, str | bool):
        return value
    if isinstance(value, dict):
        return {name: _described(entry) for name, entry in value.items()}
    if isinstance(value, Method | Network):
        return {"class": type(value).__name__, **_described(vars(value))}
    if np.ndim(array := np.asarray(value, "<f8")) == 0:
        return repr(float(array))
    return hashlib.sha256(array.tobytes()).hexdigest()[:16]
