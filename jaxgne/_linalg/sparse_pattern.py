"""All that a sparse factorisation can work out once, from the places of the entries alone."""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from .assembly import Assembly

DENSE_ROW = 10  # times the root of the size, as in AMD: such rows make minimum degree quadratic
SYMMETRY = 1e-6  # the share by which entries may differ from their mirror images, as in float32
# SuperLU's options. Relaxed supernodes and wide panels slow down factors as sparse as these.
DIAGONAL_PIVOTS = {
    "diag_pivot_thresh": 0,
    "relax": 1,
    "panel_size": 4,
    "options": {"SymmetricMode": True},
}


class Storage(NamedTuple):
    """A matrix in compressed columns, without its values."""

    rows: np.ndarray
    starts: np.ndarray  # of each column, and the end
    sources: np.ndarray  # which of the values are stored
    targets: np.ndarray  # and where each is added

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray, is_stored: np.ndarray) -> "Storage":
        size, sources = int(rows.max()) + 1, np.flatnonzero(is_stored)
        places = columns[sources].astype(np.int64) * size + rows[sources]
        places, targets = np.unique(places, return_inverse=True)
        starts = np.searchsorted(places, np.arange(size + 1) * size)
        return cls((places % size).astype(np.int32), starts.astype(np.int32), sources, targets)

    def matrix(self, values: np.ndarray) -> "scipy.sparse.csc_array":
        data, size = np.bincount(self.targets, values[self.sources]), len(self.starts) - 1
        return scipy.sparse.csc_array((data, self.rows.copy(), self.starts.copy()), (size, size))


class Pattern(Assembly):
    """Its *values* are the assembly's entries, and then an addition to each diagonal entry."""

    @functools.cached_property
    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The row and the column of each value."""
        diagonal = np.arange(self.size)
        return np.append(self.rows, diagonal), np.append(self.columns, diagonal)

    @functools.cached_property
    def places(self) -> np.ndarray:
        """Each unknown's place in a minimum degree order of the symmetrised matrix."""
        edges = self._graph + self._graph.T
        thin = np.flatnonzero(np.diff(edges.indptr) <= DENSE_ROW * self.size**0.5)
        dominant = scipy.sparse.csc_array(edges + 4 * self.size * scipy.sparse.eye_array(self.size))
        # An incomplete factorisation that drops everything is SciPy's cheapest way to an order.
        order = scipy.sparse.linalg.spilu(
            dominant[thin][:, thin], 1, 1, permc_spec="MMD_AT_PLUS_A", **DIAGONAL_PIVOTS
        ).perm_c
        rank = np.full(self.size, self.size)
        rank[thin] = order
        return rank.argsort(kind="stable").argsort()

    @functools.cached_property
    def whole(self) -> Storage:
        rows, columns = self.ends
        return Storage.of(rows, columns, rows >= 0)

    @functools.cached_property
    def ordered(self) -> Storage:
        """The same, with the unknowns in their ``places``."""
        rows, columns = (self.places[end] for end in self.ends)
        return Storage.of(rows, columns, rows >= 0)

    @functools.cached_property
    def upper(self) -> Storage:
        rows, columns = self.ends
        return Storage.of(rows, columns, rows <= columns)

    @functools.cached_property
    def idle_solvers(self) -> list[Any]:
        """LDLᵀ solvers that have analysed ``upper``, and hold no factors that are still needed."""
        return []

    def symmetriser(self, entries: np.ndarray) -> np.ndarray | None:
        """Factors for the rows that make the matrix symmetric, as a potential game's has them.

        Each entry and its mirror image fix the ratio of two factors. A spanning forest gives them
        all, and the other entries must agree.
        """
        if self._mirrors is None:
            return None
        parents, links = self._forest
        factors = np.where(links < 0, 1, entries[links] / entries[self._mirrors[links]])
        while (parents != parents[parents]).any():  # each pass doubles the part of the way done
            factors, parents = factors * factors[parents], parents[parents]
        scaled = factors[self.rows] * entries
        is_symmetric = (abs(scaled - scaled[self._mirrors]) <= SYMMETRY * abs(scaled)).all()
        return factors if is_symmetric and factors.all() else None

    @functools.cached_property
    def _graph(self) -> "scipy.sparse.csc_array":
        ones = np.ones(len(self.rows))
        return scipy.sparse.csc_array((ones, (self.rows, self.columns)), self.shape)

    def _find(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The numbers of some entries, or −1 for those that are not there."""
        places, wanted = self.rows * self.size + self.columns, rows * self.size + columns
        found = np.searchsorted(places, wanted).clip(max=len(places) - 1)
        return np.where(places[found] == wanted, found, -1)

    @functools.cached_property
    def _mirrors(self) -> np.ndarray | None:
        if not len(self.rows):
            return None
        mirrors = self._find(self.columns, self.rows)
        return mirrors if (mirrors >= 0).all() else None

    @functools.cached_property
    def _forest(self) -> tuple[np.ndarray, np.ndarray]:
        """Each unknown's parent, and the entry that leads from there. A root is its own, by −1."""
        graphs, nodes = scipy.sparse.csgraph, np.arange(self.size)
        roots = np.unique(graphs.connected_components(self._graph)[1], return_index=True)[1]
        parents = graphs.dijkstra(
            self._graph, indices=roots, return_predecessors=True, unweighted=True, min_only=True
        )[1].astype(np.int64)
        is_root = parents < 0
        parents = np.where(is_root, nodes, parents)
        return parents, np.where(is_root, -1, self._find(parents, nodes))
