"""Factors of a sparse matrix: LDLᵀ by QDLDL where it is symmetric, and else LU by SuperLU.

A regularised KKT matrix of a monotone game can be factorised with its pivots on the diagonal, in
any order (Vanderbei, 1995). Row exchanges can multiply the fill many times, so they are the last
resort.
"""

import functools
import weakref
from typing import Any

import numpy as np
import scipy

from .sparse_pattern import DIAGONAL_PIVOTS, Pattern

# Beyond this backward error, iterative refinement cannot be trusted to mend diagonal pivots.
MOST_BACKWARD_ERROR = 1e-4
PIVOT_THRESHOLD = 0.1  # the usual compromise between growth and fill
MOST_PIVOTED = 20_000  # unknowns; with more, the fill of row exchanges can take gigabytes
MOST_BY_LDL = 20_000  # unknowns; with more, SuperLU's supernodes outweigh the gain from symmetry
BYTES_PER_ENTRY = 12  # a value and an index


class Factors:
    """Of the matrix with these ``values`` in a pattern. NaN comes back if it is singular."""

    def __init__(
        self, pattern: Pattern, values: np.ndarray, symmetriser: np.ndarray | None
    ) -> None:
        self.pattern, self.values = pattern, values
        self.fast: _LDL | _LU | None
        if symmetriser is not None:
            self.fast = _attempt(_LDL, pattern, values, symmetriser)
        else:
            self.fast = _attempt(_LU, pattern, values, pivots=False)

    @functools.cached_property
    def stable(self) -> "_LU | None":
        if self.pattern.size > MOST_PIVOTED:
            return None
        return _attempt(_LU, self.pattern, self.values, pivots=True)

    @functools.cached_property
    def matrix(self) -> "scipy.sparse.csc_array":
        return self.pattern.whole.matrix(self.values)

    @functools.cached_property
    def row_sums(self) -> list[np.ndarray]:
        """Of the magnitudes in the matrix, and in its transpose."""
        return [np.bincount(end, abs(self.values)) for end in self.pattern.ends]

    @property
    def nbytes(self) -> int:
        parts = self.matrix, self.fast, vars(self).get("stable")
        return BYTES_PER_ENTRY * sum(part.nnz for part in parts if part is not None)

    def solve_unchecked(self, target: np.ndarray) -> np.ndarray:
        """By the diagonal pivots alone, for a caller who checks the result."""
        if self.fast is None:
            return np.full(len(target), np.nan)
        return self.fast.solve(self._padded(target), False)[: len(target)]

    def solve(self, target: np.ndarray, transposed: bool = False) -> np.ndarray:
        """By the diagonal pivots if they prove accurate, and else with row exchanges."""
        padded = self._padded(target)
        if self.fast is not None:
            solution = self.fast.solve(padded, transposed)
            residual = (self.matrix.T if transposed else self.matrix) @ solution - padded
            sizes = self.row_sums[transposed] * abs(solution).max() + abs(padded)
            is_accurate = np.all(abs(residual) <= MOST_BACKWARD_ERROR * sizes)
            if is_accurate or not np.isfinite(target).all() or self.stable is None:
                return solution[: len(target)]
        if self.stable is None:
            return np.full(len(target), np.nan)
        return self.stable.solve(padded, transposed)[: len(target)]

    def _padded(self, target: np.ndarray) -> np.ndarray:
        """The extra unknowns of the assembly have the target 0, and are left out of the result."""
        return np.concatenate([target, np.zeros(self.pattern.size - len(target))])


def _attempt(kind: type, pattern: Pattern, values: np.ndarray, *more: Any, **options: Any) -> Any:
    if not np.isfinite(values).all():
        return None
    try:
        return kind(pattern, values, *more, **options)
    except (RuntimeError, ValueError):  # a pivot is exactly zero
        return None


class _LU:
    def __init__(self, pattern: Pattern, values: np.ndarray, pivots: bool) -> None:
        self.places = np.arange(pattern.size) if pivots else pattern.places
        matrix = (pattern.whole if pivots else pattern.ordered).matrix(values)
        matrix.eliminate_zeros()
        if pivots:
            self.lu = scipy.sparse.linalg.splu(matrix, "COLAMD", diag_pivot_thresh=PIVOT_THRESHOLD)
        else:
            self.lu = scipy.sparse.linalg.splu(matrix, "NATURAL", **DIAGONAL_PIVOTS)
        self.nnz: int = self.lu.nnz

    def solve(self, target: np.ndarray, transposed: bool) -> np.ndarray:
        ordered = np.empty_like(target)
        ordered[self.places] = target
        return self.lu.solve(ordered, "T" if transposed else "N")[self.places]


class _LDL:
    """Of the matrix with its rows scaled. A solver is used again, so that its analysis is."""

    def __init__(self, pattern: Pattern, values: np.ndarray, symmetriser: np.ndarray) -> None:
        import qdldl  # here, since it imports SciPy's sparse matrices, and that is slow

        upper = pattern.upper.matrix(symmetriser[pattern.ends[0]] * values)
        try:
            self.solver: Any = pattern.idle_solvers.pop()
            self.solver.update(upper, upper=True)
        except IndexError:
            self.solver = qdldl.Solver(upper, upper=True)
        weakref.finalize(self, pattern.idle_solvers.append, self.solver)
        self.symmetriser, self.nnz = symmetriser, 2 * upper.nnz

    def solve(self, target: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return self.symmetriser * self.solver.solve(target)
        return self.solver.solve(self.symmetriser * target)
