"""Wardrop traffic: an agent for each origin, a variable for each link.

A link's travel time is free_time·(1 + congestion·(flow/capacity)⁴). The links' total flows are
unique, but how the origins share them is not, so answers are totals: ``sol.x.sum(axis=0)``.
"""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import optimize
from scipy import sparse as sp
from scipy.sparse import csgraph

import jaxgne as gne
from tools import programs


class Links(NamedTuple):
    free_time: np.ndarray
    capacity: np.ndarray
    congestion: np.ndarray
    toll: np.ndarray  # in units of time


class Network(NamedTuple):
    links: Links
    ends: np.ndarray  # (links, 2): the nodes that each link leaves and enters
    supply: np.ndarray  # (origins, nodes): trips that start at a node, less those that end there
    upper: np.ndarray  # (origins, links): 0 where a link is closed to an origin, else infinite


def travel_times(flows, links):
    return links.free_time * (1 + links.congestion * (flows / links.capacity) ** 4)


def total_time(flows, links):
    return flows @ travel_times(flows, links)


def cost(own, flows, origin, links):
    return own @ (travel_times(flows, links) + links.toll)


def game(network, sparse=False):
    nodes = node_link_matrix(network)
    conserved = gne.Polyhedron(
        E=nodes if sparse else nodes.toarray(), h=network.supply, lower=0.0, upper=network.upper
    )
    return gne.AggregativeGame(
        cost, network.upper.shape, params=network.links, local=conserved, wardrop=True
    )


def node_link_matrix(network):
    count = len(network.ends)
    entries = np.tile([1.0, -1.0], count), (network.ends.ravel(), np.repeat(np.arange(count), 2))
    return sp.csr_matrix(entries, shape=(network.supply.shape[1], count))


def with_tolls(network, toll):
    return network._replace(links=network.links._replace(toll=toll))


def two_roads():
    """One unit of traffic between two towns."""
    links = Links(np.array([1.0, 2.0]), np.full(2, 1 / 3), np.full(2, 0.15), np.zeros(2))
    return _network(links, np.array([[0, 1], [0, 1]]), np.array([[0.0, 1.0], [0.0, 0.0]]))


def draw(seed=0, rows=4, columns=6, n_zones=None):
    """A congested grid of two-way streets, with trips between ``n_zones`` nodes, or between all."""
    rng, count = np.random.default_rng(seed), rows * columns
    grid = np.arange(count).reshape(rows, columns)
    streets = np.r_[
        np.c_[grid[:, :-1].ravel(), grid[:, 1:].ravel()], np.c_[grid[:-1].ravel(), grid[1:].ravel()]
    ]
    ends = np.r_[streets, streets[:, ::-1]]
    zones, trips = rng.permutation(count)[:n_zones], np.zeros((count, count))
    trips[np.ix_(zones, zones)] = rng.uniform(100, 1000, (len(zones), len(zones)))
    mean_flow = trips.sum() * (rows + columns) / 3 / len(ends)
    free_time, share = rng.uniform(2, 8, len(ends)), rng.uniform(0.4, 1.0, len(ends))
    links = Links(free_time, share * mean_flow, np.full(len(ends), 0.15), np.zeros(len(ends)))
    return _network(links, ends, trips)


def read(folder, name):
    """The network in the TNTP files ``{name}_net.tntp`` and ``{name}_trips.tntp``, untolled."""
    header, body = Path(folder, f"{name}_net.tntp").read_text().split("<END OF METADATA>")
    count, first_through = (
        int(re.search(rf"<{key}>\s*(\d+)", header)[1])
        for key in ("NUMBER OF NODES", "FIRST THRU NODE")
    )
    table = np.loadtxt(body.splitlines(), comments=["~", ";"], usecols=range(7), ndmin=2)
    capacity, _, free_time, congestion, power = table[:, 2:].T
    if np.any(power != 4):
        raise ValueError(f"{name} has travel times whose power is not 4.")
    trips = np.zeros((count, count))
    for block in Path(folder, f"{name}_trips.tntp").read_text().split("Origin")[1:]:
        origin = int(block.split()[0])
        for destination, amount in re.findall(r"(\d+)\s*:\s*([^;\s]+)", block):
            trips[origin - 1, int(destination) - 1] = float(amount)
    links = Links(free_time, capacity, congestion, np.zeros(len(table)))
    return _network(links, table[:, :2].astype(int) - 1, trips, first_through - 1)


def published_flows(folder, name):
    """The best known flows, from ``{name}_flow.tntp``, which lists the links in the same order."""
    return np.loadtxt(Path(folder, f"{name}_flow.tntp"), skiprows=1, usecols=2)


def _network(links, ends, trips, first_through=0):
    """Traffic may leave a node below ``first_through`` only if it starts there."""
    supply = np.diag(trips.sum(axis=1)) - trips
    origins = np.flatnonzero(supply.any(axis=1))
    closed = (ends[:, 0] < first_through) & (ends[:, 0] != origins[:, None])
    return Network(links, ends, supply[origins], np.where(closed, 0.0, np.inf))


def answer(network):
    """The links' flows."""
    return newton(network)(1e-12)


def _prepared_clarabel(*problem):
    constraints = programs.clarabel_data(*problem)[2:]
    return lambda P, q, tol: programs.run_clarabel((P, q, *constraints), tol)


def newton(network, prepare=_prepared_clarabel, max_steps=50):
    """``flows(tol)``, by Newton's method on Beckmann's potential, with a QP a step.

    ``prepare(P, q, A, l, u)`` gives ``solve(P, q, tol) -> x``, for any costs of the same pattern.
    """
    links, count = network.links, len(network.ends)
    unit, is_open = links.capacity.mean(), network.upper.ravel() > 0
    origins, size = len(network.supply), is_open.sum()
    conserved = sp.kron(sp.eye(origins), node_link_matrix(network)[1:], "csc")[:, is_open]
    totals = sp.kron(np.ones((1, origins)), sp.eye(count), "csc")[:, is_open]
    A = sp.bmat([[conserved, None], [totals, -sp.eye(count)], [sp.eye(size), None]])
    fixed = np.r_[network.supply[:, 1:].ravel() / unit, np.zeros(count)]
    ends = np.r_[fixed, np.zeros(size)], np.r_[fixed, np.full(size, np.inf)]
    on_totals = np.arange(size, size + count)

    def hessian(diagonal):
        return sp.csc_matrix((diagonal, (on_totals, on_totals)))

    solve = prepare(hessian(np.ones(count)), np.zeros(size + count), A, *ends)

    def prices(flows):
        return travel_times(flows, links) + links.toll

    def newton_point(flows, tol):
        slopes = 4 * links.free_time * links.congestion * flows**3 / links.capacity**4
        q = np.r_[np.zeros(size), prices(flows) - slopes * flows]
        return unit * solve(hessian(unit * slopes), q, tol)[size:]

    def step_length(flows, step):
        def slope(length):
            return prices(flows + length * step) @ step

        return optimize.brentq(slope, 0, 1) if slope(0) < 0 < slope(1) else 1.0

    def run(tol):
        flows = newton_point(links.capacity, tol)
        for _ in range(max_steps):
            step = newton_point(flows, tol) - flows
            if np.abs(step).max() <= tol**0.5 * unit:  # a step leaves an error near its square
                return flows + step
            flows = flows + step_length(flows, step) * step
        raise RuntimeError(f"Newton's method did not converge in {max_steps} steps.")

    return run


def relative_gap(network, flows):
    """The share of all costs that shortest paths would save. No two links may be parallel."""
    prices, least = travel_times(flows, network.links) + network.links.toll, 0.0
    for supply, is_open in zip(network.supply, network.upper > 0, strict=True):
        graph = sp.csr_matrix((prices[is_open], network.ends[is_open].T), (len(supply),) * 2)
        distances = csgraph.dijkstra(graph, indices=supply.argmax())
        least -= supply[supply < 0] @ distances[supply < 0]
    return 1 - least / (flows @ prices)


def toll_gradient(network, tolled, change=1e-3):
    """Central differences of the total travel time in the tolls of the links ``tolled``."""

    def time_at(toll):
        return total_time(answer(with_tolls(network, toll)), network.links)

    toll, changes = network.links.toll, change * np.eye(len(network.ends))[tolled]
    return np.array([time_at(toll + c) - time_at(toll - c) for c in changes]) / (2 * change)
