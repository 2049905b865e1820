"""Multiplying triplets together into one sparse matrix, by vertex elimination on their graph.

The result is [[P, U], [V, W]], where the map is x ↦ Px + Uy with y = Vx + Wy. The extra unknowns y
are the nodes that are too costly to eliminate, such as a total that many outputs read. W is
nilpotent.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy

from .triplets import Triplets

# Eliminating a node adds at most this many entries, so the matrix stays linear in the triplets.
MOST_FILL = 32
MOST_DEPTH = 64  # of a chain of extra unknowns; beyond it, substitution beats a sum of powers
BLOCK_ENTRIES = 2**22  # of the dense right-hand sides that substitution holds at once
BLOCK_ROWS = 1024  # whose paths are followed at once, to bound the memory


class Assembly:
    """The symbolic phase, which depends only on which triplets are zero.

    Each of its rounds computes ``new[target] += old[left] * old[right]``, where index -1 reads 1.
    """

    def __init__(self, pattern: Triplets) -> None:
        rows, columns, sources = map(np.concatenate, zip(*_edges(pattern), strict=True))
        self.rounds: list[np.ndarray] = []
        # An output takes the number of its input, so that the matrix is square.
        self.size = pattern.nodes - 1 - pattern.size
        self._merge((rows - 1) % self.size, columns - 1, sources, np.full_like(sources, -1))
        random = np.random.default_rng(0)
        while (chosen := self._cheap_nodes(pattern.size, random)).any():
            self._eliminate(chosen)
        self.nbytes = sum(array.nbytes for array in (*self.rounds, self.rows, self.columns))

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def entries(self, values: Any) -> np.ndarray:
        """The numeric phase: the matrix's entries at ``rows`` and ``columns``."""
        for target, left, right in self.rounds:
            values = np.append(values, np.float64(1))
            values = np.bincount(target, values.take(left) * values.take(right))
        return values.astype(float)

    def _merge(self, rows: Any, columns: Any, left: np.ndarray, right: np.ndarray) -> None:
        """Add a round that sums parallel edges, and sorts the edges by row."""
        places, target = np.unique(rows.astype(np.int64) * self.size + columns, return_inverse=True)
        self.rows, self.columns = np.divmod(places, self.size)
        self.rounds.append(np.array([target, left, right], np.int32))

    def _cheap_nodes(self, n_inputs: int, random: np.random.Generator) -> np.ndarray:
        """Nodes of low Markowitz count, no two of them neighbours, so that all can go at once.

        Counts of one magnitude are ranked at random, so a chain goes in logarithmically many
        rounds.
        """
        rows, columns = self.rows, self.columns
        reads, readers = (np.bincount(ends, minlength=self.size) for ends in (rows, columns))
        fill = np.maximum((reads - 1) * (readers - 1), 0)
        chosen = (fill <= MOST_FILL) & (np.arange(self.size) >= n_inputs)
        rank = np.frexp(fill)[1] + random.random(self.size)
        rivals = chosen[rows] & chosen[columns]
        rows, columns = rows[rivals], columns[rivals]
        chosen[np.where(rank[rows] > rank[columns], rows, columns)] = False
        return chosen

    def _eliminate(self, chosen: np.ndarray) -> None:
        """Replace each edge from a chosen node by its products with the edges into that node."""
        rows, columns = self.rows, self.columns
        reads = np.bincount(rows, minlength=self.size)
        copies = np.where(chosen[columns], reads[columns], 1) * ~chosen[rows]
        left = np.repeat(np.arange(len(rows)), copies)
        via, offset = columns[left], np.arange(len(left)) - (copies.cumsum() - copies)[left]
        right = np.where(chosen[via], (reads.cumsum() - reads)[via] + offset, -1)
        numbers, sources = np.cumsum(~chosen) - 1, np.where(chosen[via], columns[right], via)
        self.size -= int(chosen.sum())
        self._merge(numbers[rows[left]], numbers[sources], left, right)


def _edges(pattern: Triplets) -> Iterator[list[np.ndarray]]:
    """Each group's rows, columns, and places in the values. Zeros go before broadcasting."""
    flat: list[Any] = [pattern.rows, pattern.columns, np.arange(len(pattern.values))]
    for shapes in pattern.shapes:
        sizes = list(map(math.prod, shapes))
        group = [a[:size].reshape(s) for a, size, s in zip(flat, sizes, shapes, strict=True)]
        flat = [array[size:] for array, size in zip(flat, sizes, strict=True)]
        own = [axis for axis, length in enumerate(shapes[2]) if length != 1]
        kept = pattern.values[group[2].squeeze()] != 0
        rows, columns, places = (
            np.moveaxis(array, own, range(len(own)))[kept].ravel()
            for array in np.broadcast_arrays(*group)
        )
        real = (rows > 0) & (columns > 0)
        yield [rows[real], columns[real], places[real]]


class Assembled:
    """The matrix P + U (I − W)⁻¹ V, by its blocks."""

    def __init__(self, assembly: Assembly, entries: np.ndarray, size: int) -> None:
        whole = scipy.sparse.csr_array((entries, (assembly.rows, assembly.columns)), assembly.shape)
        self.P, self.U = whole[:size, :size], whole[:size, size:]
        self.V, self.W = whole[size:, :size], whole[size:, size:]

    @functools.cached_property
    def substitute(self) -> Callable[[np.ndarray], np.ndarray]:
        """(I − W)⁻¹. The pivots of a nilpotent W's system are 1, in any order."""
        if not self.W.nnz:
            return lambda extra: extra
        system = scipy.sparse.csc_array(scipy.sparse.eye_array(self.W.shape[0]) - self.W)
        return scipy.sparse.linalg.splu(system, "NATURAL", diag_pivot_thresh=0, relax=1).solve

    def __matmul__(self, vector: np.ndarray) -> np.ndarray:
        if not self.W.shape[0]:
            return self.P @ vector
        return self.P @ vector + self.U @ self.substitute(self.V @ vector)

    def corner(self, count: int) -> np.ndarray:
        """The first rows and columns, as a dense matrix."""
        extra = self.substitute(self.V[:, :count].toarray())
        return self.P[:count, :count].toarray() + self.U[:count] @ extra

    def diagonal(self) -> np.ndarray:
        diagonal, U, Vt = self.P.diagonal(), self.U, self.V.T.tocsr()
        # Only an entry that both feeds and reads extra unknowns can reach itself through them.
        both = np.flatnonzero((np.diff(U.indptr) > 0) & (np.diff(Vt.indptr) > 0))
        deep = self._is_deep()
        width = max(BLOCK_ENTRIES // U.shape[1], 1) if deep else BLOCK_ROWS
        for first in range(0, len(both), width):
            rows = both[first : first + width]
            paths, feeds = U[rows], Vt[rows]
            if deep:
                diagonal[rows] += paths.multiply(self.substitute(feeds.toarray().T).T).sum(axis=1)
                continue
            while paths.nnz:
                diagonal[rows] += paths.multiply(feeds).sum(axis=1)
                paths = paths @ self.W
        return diagonal

    def _is_deep(self) -> bool:
        reached, edges = np.ones(self.W.shape[0], bool), self.W.astype(bool)
        for _ in range(MOST_DEPTH):
            reached = edges @ reached
        return bool(reached.any())
