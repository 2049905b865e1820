"""Linear algebra on triplets, by SciPy's SuperLU. Nothing has a derivative.

The host uses ``SparseMatrix``. A compiled program reaches the same code through callbacks.
"""

import functools
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

from .assembly import Assembled, Assembly
from .triplets import Triplets

# A cache holds the matrices of a block of games under ``vmap``, if they are small.
CACHED_RESULTS, CACHED_BYTES = 32, 2**27
# Beyond this backward error, iterative refinement cannot be trusted to mend diagonal pivots.
MOST_BACKWARD_ERROR = 1e-4
PIVOT_THRESHOLD = 0.1  # the usual compromise between growth and fill
MOST_PIVOTED = 20_000  # unknowns; with more, the fill of row exchanges can take gigabytes
DENSE_ROW = 10  # times the root of the size, as in AMD: such rows make minimum degree quadratic
# Relaxed supernodes and wide panels slow down factors as sparse as these.
_DIAGONAL_PIVOTS = {
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}

# SciPy leaks factors that are freed by another thread than their maker. So one thread makes and
# owns all those of the callbacks.
_WORKER = ThreadPoolExecutor(1, "jaxgne-sparse")


class SparseMatrix:
    """The matrix M of some triplets, which are NumPy arrays."""

    def __init__(self, triplets: Triplets) -> None:
        self.size, self.pattern = triplets.size, _pattern(triplets)
        self.entries = self.pattern.entries(triplets.values)

    @functools.cached_property
    def signed(self) -> Assembled:
        return Assembled(self.pattern, self.entries, self.size)

    @functools.cached_property
    def unsigned(self) -> Assembled:
        """A bound on |M|, from the magnitudes of its factors."""
        return Assembled(self.pattern, abs(self.entries), self.size)

    def factorise(self, scale: np.ndarray, diagonal: np.ndarray) -> "Factors":
        """Of T M T + diag(diagonal), with T = diag(scale)."""
        return Factors(self, scale, diagonal)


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
    return SparseMatrix(triplets).signed.diagonal()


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


def _cached(function: Callable[..., Any]) -> Callable[..., Any]:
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
                len(cache) > CACHED_RESULTS or sum(s for _, s in cache.values()) > CACHED_BYTES
            ):
                del cache[next(iter(cache))]
        return result

    return cached


class _Pattern(Assembly):
    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each unknown's place in a minimum degree order of the symmetrised matrix."""
        edges = scipy.sparse.csc_array(
            (np.ones(len(self.rows)), (self.rows, self.columns)), self.shape
        )
        edges += edges.T
        thin = np.flatnonzero(np.diff(edges.indptr) <= DENSE_ROW * self.size**0.5)
        dominant = scipy.sparse.csc_array(edges + 4 * self.size * scipy.sparse.eye_array(self.size))
        # An incomplete factorisation that drops everything is SciPy's cheapest way to an order.
        order = scipy.sparse.linalg.spilu(
            dominant[thin][:, thin], 1, 1, permc_spec="MMD_AT_PLUS_A", **_DIAGONAL_PIVOTS
        ).perm_c
        rank = np.full(self.size, self.size)
        rank[thin] = order
        return rank.argsort(kind="stable").argsort()


_known_pattern = _cached(_Pattern)


def _pattern(triplets: Triplets) -> _Pattern:
    return _known_pattern(triplets._replace(values=triplets.values != 0))


class Factors:
    """Of [[TPT + D, TU], [VT, W − I]], whose Schur complement is the matrix to solve with.

    A regularised KKT matrix of a monotone game can be factorised with its pivots on the diagonal,
    in any order. Row exchanges can multiply the fill many times, so they are the last resort.
    """

    def __init__(self, matrix: SparseMatrix, scale: np.ndarray, diagonal: np.ndarray) -> None:
        pattern = matrix.pattern
        places, extra = pattern.places, np.ones(pattern.size - matrix.size)
        scale = np.concatenate([scale, extra])
        weights = scale[pattern.rows] * scale[pattern.columns]
        entries = np.where(weights == 0, 0, weights * matrix.entries)
        rows, columns = (np.append(places[e], places) for e in (pattern.rows, pattern.columns))
        entries = np.concatenate([entries, diagonal, -extra])
        self.matrix = scipy.sparse.csc_array((entries, (rows, columns)), pattern.shape)
        self.matrix.eliminate_zeros()
        self.places = places[: matrix.size]
        self.row_sums = [abs(self.matrix).sum(axis) for axis in (1, 0)]
        self.fast = self._factorise("NATURAL", **_DIAGONAL_PIVOTS)

    @functools.cached_property
    def stable(self) -> Any:
        if self.matrix.shape[0] > MOST_PIVOTED:
            return None
        return self._factorise("COLAMD", diag_pivot_thresh=PIVOT_THRESHOLD)

    @property
    def nbytes(self) -> int:
        parts = self.matrix, self.fast, vars(self).get("stable")
        return 12 * sum(part.nnz for part in parts if part is not None)  # a value and an index

    def _factorise(self, order: str, **options: Any) -> Any:
        if not np.isfinite(self.matrix.data).all():
            return None
        try:
            return scipy.sparse.linalg.splu(self.matrix, order, **options)
        except RuntimeError:  # a pivot is exactly zero
            return None

    def solve(self, target: np.ndarray, transposed: bool = False) -> np.ndarray:
        padded, side = np.zeros(self.matrix.shape[0]), "T" if transposed else "N"
        padded[self.places] = target
        if self.fast is not None:
            solution = self.fast.solve(padded, side)
            residual = (self.matrix.T if transposed else self.matrix) @ solution - padded
            sizes = self.row_sums[transposed] * np.abs(solution).max() + np.abs(padded)
            accurate = np.all(np.abs(residual) <= MOST_BACKWARD_ERROR * sizes)
            if accurate or not np.isfinite(target).all() or self.stable is None:
                return solution[self.places]
        if self.stable is None:
            return np.full(len(target), np.nan)
        return self.stable.solve(padded, side)[self.places]


@_cached
def _factors(triplets: Triplets, scale: np.ndarray, diagonal: np.ndarray) -> Factors:
    return SparseMatrix(triplets).factorise(scale, diagonal)
