"""Linear algebra on triplets, by sparse libraries. Nothing has a derivative.

The host uses ``SparseMatrix``. A compiled program reaches the same code through callbacks.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from .assembly import Assembled
from .sparse_factors import MOST_BY_LDL, Factors
from .sparse_pattern import Pattern
from .triplets import Triplets

# A cache holds the matrices of a block of games under ``vmap``, if they are small.
CACHED_RESULTS, CACHED_BYTES = 32, 2**27

# SciPy leaks factors that are freed by another thread than their maker. So one thread makes and
# owns all those of the callbacks.
_WORKER = ThreadPoolExecutor(1, "jaxgne-sparse")


class SparseMatrix:
    """The matrix M of some triplets, which are NumPy arrays."""

    def __init__(self, triplets: Triplets) -> None:
        self.size, self.pattern = triplets.size, _pattern(triplets)
        self.entries = self.pattern.entries(triplets.values)
        self.nbytes = self.entries.nbytes

    @staticmethod
    def of(triplets: Triplets) -> "SparseMatrix":
        """The matrix that was last asked for, if it is the same, as in each step of an MPC loop."""
        return _latest_matrix(triplets)

    @functools.cached_property
    def diagonal(self) -> np.ndarray:
        return self.signed.diagonal()

    @functools.cached_property
    def signed(self) -> Assembled:
        return Assembled(self.pattern, self.entries, self.size)

    @functools.cached_property
    def unsigned(self) -> Assembled:
        """A bound on |M|, from the magnitudes of its factors."""
        return Assembled(self.pattern, abs(self.entries), self.size)

    @functools.cached_property
    def symmetriser(self) -> np.ndarray | None:
        return self.pattern.symmetriser(self.entries) if self.pattern.size <= MOST_BY_LDL else None

    def factorise(self, scale: np.ndarray, diagonal: np.ndarray) -> Factors:
        """Of T M T + diag(diagonal), with T = diag(scale).

        That is the Schur complement of [[TPT + D, TU], [VT, W − I]], which is what is factorised.
        """
        pattern, extra = self.pattern, np.ones(self.pattern.size - self.size)
        scale = np.concatenate([scale, extra])
        weights = scale[pattern.rows] * scale[pattern.columns]
        entries = np.where(weights == 0, 0, weights * self.entries)
        return Factors(pattern, np.concatenate([entries, diagonal, -extra]), self.symmetriser)


def sparse_solve(
    triplets: Triplets, scale: Array, diagonal: Array, target: Array, transposed: bool = False
) -> Array:
    """Solve (T M T + diag(diagonal)) d = target, with T = diag(scale). NaN if it is singular.

    Solves with one matrix share a factorisation. Its pivots keep the factors sparse at some cost
    in accuracy, so refine the result, and regularise more if that fails.
    """
    return _on_host(_solve, (transposed,), triplets, scale, diagonal, target)


def sparse_diagonal(triplets: Triplets) -> Array:
    """The diagonal of M."""
    return _on_host(_diagonal, (), triplets)


def _solve(transposed: bool, triplets: Triplets, scale: Any, diagonal: Any, target: Any) -> Any:
    return _factors(triplets, scale, diagonal).solve(target, transposed)


def _diagonal(triplets: Triplets) -> np.ndarray:
    return SparseMatrix.of(triplets).diagonal


@functools.partial(jax.jit, static_argnums=(0, 1))
def _on_host(function: Callable, options: tuple, triplets: Triplets, *vectors: Array) -> Array:
    result = jax.ShapeDtypeStruct((triplets.size,), triplets.values.dtype)

    @np.errstate(all="ignore")
    def work(*arguments: Any) -> np.ndarray:
        return function(*options, *arguments).astype(result.dtype)

    def answer(*arguments: Any) -> np.ndarray:
        return _WORKER.submit(work, *jax.tree.map(np.asarray, arguments)).result()

    def fill(_: Any, out: Any, *arguments: Any) -> None:
        np.asarray(out)[...] = answer(*arguments)

    # On a CPU, pure_callback has its large arguments copied by the thread pool that it blocks,
    # and so deadlocks on one core.
    return lax.platform_dependent(
        triplets,
        *vectors,
        cpu=buffer_callback(fill, result, vmap_method="sequential"),
        default=functools.partial(jax.pure_callback, answer, result, vmap_method="sequential"),
    )


def _cached(function: Callable[..., Any], most: int = CACHED_RESULTS) -> Callable[..., Any]:
    """Keep the latest results, by the content of the arguments. Each has ``nbytes``."""
    cache: dict[Any, tuple[Any, int]] = {}
    lock = threading.Lock()

    def cached(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        arrays = list(map(np.asarray, leaves))
        key = structure, *((array.dtype, array.shape, array.tobytes()) for array in arrays)
        with lock:
            result = cache.pop(key)[0] if key in cache else function(*arguments)
            cache[key] = result, result.nbytes + sum(array.nbytes for array in arrays)
            while len(cache) > 1 and (
                len(cache) > most or sum(s for _, s in cache.values()) > CACHED_BYTES
            ):
                del cache[next(iter(cache))]
        return result

    return cached


_known_pattern = _cached(Pattern)
_latest_matrix = _cached(SparseMatrix, most=1)


def _pattern(triplets: Triplets) -> Pattern:
    return _known_pattern(triplets._replace(values=triplets.values != 0))


@_cached
def _factors(triplets: Triplets, scale: np.ndarray, diagonal: np.ndarray) -> Factors:
    return SparseMatrix.of(triplets).factorise(scale, diagonal)
