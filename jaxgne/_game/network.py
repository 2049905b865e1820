"""Who can talk to whom."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from .._base.checks import as_count, as_real, is_traced, require
from .._base.labels import check_same_order, labelled_axes
from .._base.pytree import Pytree, static


class Network(Pytree):
    """A connected, undirected graph over the agents, for ``solve(..., network=...)``.

    ``adjacency`` is a symmetric matrix of weights, dense or sparse, or a networkx graph. Nodes that
    are not the numbers 0 to N − 1 count in the graph's own order. The diagonal has no effect.

    >>> gne.Network([[0, 1, 0], [1, 0, 2], [0, 2, 0]])
    Network(3 agents, 2 edges)
    """

    n_agents: int = static()
    edges: Any  # (edges, 2), the lower number first
    weights: Any

    def __init__(self, adjacency: Any) -> None:
        if hasattr(adjacency, "adjacency"):
            adjacency = _matrix_of(adjacency)
        if not scipy.sparse.issparse(adjacency):
            if is_traced(adjacency):
                raise TypeError("adjacency must be concrete: build the network outside jit.")
            check_same_order(labelled_axes({"adjacency": adjacency}))
            adjacency = np.asarray(as_real("adjacency", adjacency))
        shape = adjacency.shape
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
            raise ValueError(
                f"adjacency must be a square matrix, not of shape {shape}. "
                "For a list of edges, use Network.from_edges."
            )
        matrix = scipy.sparse.csr_array(adjacency, dtype=float, copy=True)
        require(lambda w: w >= 0, "A weight is negative", as_real("adjacency", matrix.data))
        matrix.eliminate_zeros()
        unequal = abs(matrix - matrix.T) > 1e-12 * abs(matrix + matrix.T)
        for i, j in zip(*unequal.nonzero(), strict=True):
            raise ValueError(
                f"The graph is asymmetric: the weight from agent {i} to agent {j} is "
                f"{matrix[i, j]:g}, but the weight back is {matrix[j, i]:g}."
            )
        count, labels = scipy.sparse.csgraph.connected_components(matrix, directed=False)
        if count > 1:
            raise ValueError(
                f"The graph is disconnected: it has {count} parts, and no path leads from agent 0 "
                f"to agent {np.argmax(labels != labels[0])}."
            )
        upper = scipy.sparse.triu(matrix, 1, format="csr").tocoo()
        edges = np.stack([upper.row, upper.col], axis=1).astype(np.int32)
        self._set(n_agents=shape[0], edges=edges, weights=upper.data)

    @classmethod
    def from_edges(cls, edges: Any, n_agents: int | None = None) -> "Network":
        """From rows (i, j) or (i, j, weight). An edge may be listed in either direction or both."""
        rows = np.asarray(as_real("edges", edges))
        rows = rows.reshape(0, 2) if rows.size == 0 else rows
        if rows.ndim != 2 or rows.shape[1] not in (2, 3):
            raise ValueError(
                f"edges must be rows (i, j) or (i, j, weight), not shape {rows.shape}."
            )
        require(lambda e: (e >= 0) & (e % 1 == 0), "Agents are numbered 0, 1, 2, ...", rows[:, :2])
        ends = np.sort(rows[:, :2].astype(int), axis=1)
        count = as_count("n_agents", ends.max(initial=0) + 1 if n_agents is None else n_agents)
        require(
            lambda e: e < count, f"edges names an agent beyond the {count} that there are", ends
        )
        weights = rows[:, 2] if rows.shape[1] == 3 else np.ones(len(rows))
        ends, first, copies = np.unique(ends, axis=0, return_index=True, return_inverse=True)
        message = "The graph is asymmetric: an edge is listed with two weights"
        require(np.equal, message, weights, weights[first][copies.ravel()])
        upper = scipy.sparse.coo_array((weights[first], tuple(ends.T)), shape=(count, count))
        return cls(upper + upper.T)

    @classmethod
    def ring(cls, n_agents: int) -> "Network":
        """Each agent hears the one before it and the one after."""
        agents = np.arange(as_count("n_agents", n_agents))
        return cls.from_edges(np.stack([agents, np.roll(agents, -1)], axis=1), n_agents)

    @classmethod
    def complete(cls, n_agents: int) -> "Network":
        """Each agent hears all the others."""
        return cls(np.ones((as_count("n_agents", n_agents),) * 2))

    @classmethod
    def random(cls, key: Array, n_agents: int, degree: float = 4) -> "Network":
        """A random tree with random further edges, for ``degree`` neighbours on average."""
        count = as_count("n_agents", n_agents)
        require(lambda d: d > 0, "degree must be positive", as_real("degree", degree))
        generator = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), jnp.uint32)))
        order, wanted = generator.permutation(count), min(degree, count - 1) * count // 2
        pairs = zip(order[1:], order[generator.integers(np.arange(1, count))], strict=True)
        edges = {(min(pair), max(pair)) for pair in pairs}
        while len(edges) < wanted:
            pairs_left = generator.integers(count, size=(int(wanted) - len(edges), 2))
            edges |= {(min(i, j), max(i, j)) for i, j in pairs_left if i != j}
        return cls.from_edges(sorted(edges), count)

    def __repr__(self) -> str:
        return f"Network({self.n_agents} agents, {np.shape(self.edges)[-2]} edges)"

    def _rooted(self, values: Array) -> Array:
        return jnp.sqrt(self.weights).reshape(-1, *[1] * (values.ndim - 1)) * values

    def _differences(self, values: Array) -> Array:
        """Vᵀ, for the incidence matrix V with VVᵀ = L."""
        return self._rooted(values[self.edges[:, 1]] - values[self.edges[:, 0]])

    def _inflow(self, flows: Array) -> Array:
        """V."""
        flows, zero = self._rooted(flows), jnp.zeros((self.n_agents, *flows.shape[1:]), flows.dtype)
        return zero.at[self.edges[:, 1]].add(flows) - zero.at[self.edges[:, 0]].add(flows)

    def _laplacian(self, values: Array) -> Array:
        return self._inflow(self._differences(values))

    def _degrees(self) -> Array:
        zero = jnp.zeros(self.n_agents, self.weights.dtype)
        return zero.at[self.edges].add(self.weights[:, None])


def _matrix_of(graph: Any) -> Any:
    nodes = list(graph)
    nodes = sorted(nodes) if set(nodes) == set(range(len(nodes))) else nodes
    number = {node: index for index, node in enumerate(nodes)}
    rows = [(number[a], number[b], w) for a, b, w in graph.edges(data="weight", default=1.0)]
    *ends, weights = np.array(rows, float).reshape(-1, 3).T
    matrix = scipy.sparse.coo_array((weights, np.array(ends, int)), shape=(len(nodes),) * 2)
    return matrix if graph.is_directed() else matrix + matrix.T
