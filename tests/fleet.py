"""One small aggregative game with several sets of numbers, so that one compilation serves all."""

import jax.numpy as jnp
import numpy as np

import jaxgne as gne

N, LIMIT = 5, np.array([1.5, 4.0])
_random = np.random.default_rng(0)
LINEAR, WEAR = _random.uniform(-3, -1, (N, 2)), _random.uniform(1, 2, (N, 2))
SYMMETRIC, SKEW = np.array([[0.3, 0.1], [0.1, 0.2]]), np.array([[0, 0.5], [-0.5, 0]])
# The curvature of each agent's own cost, and the matrix of the price.
KINDS = {
    "potential": (WEAR, SYMMETRIC),
    "linear": (0 * WEAR, 0 * SKEW),
    "rotating": (WEAR, SYMMETRIC + SKEW / 2),
    "skew": (0 * WEAR, SKEW),
}
NETWORKS = {
    "coordinator": None,
    "ring": gne.Network.ring(N),
    "star": gne.Network.from_edges([(0, 1, 0.5), (0, 2, 1), (3, 0, 2), (0, 4, 1), (1, 2, 0.7)]),
}


def _cost(x, total, agent, price):
    return jnp.sum((agent[0] / 2 * x + agent[1] + price @ total) * x)


def fleet(kind, equal=False, limit=LIMIT):
    wear, price = KINDS[kind]
    shared = gne.Capacity(equal=limit) if equal else gne.Capacity(limit)
    return gne.AggregativeGame(_cost, (N, 2), (wear, LINEAR), price, gne.Box(0, 1), [shared])


def gradient(kind, x):
    wear, price = KINDS[kind]
    return wear * x + LINEAR + price @ x.sum(0) + x @ price


def kkt_error(kind, sol, equal=False):
    x, prices = np.asarray(sol.x), np.asarray(sol.multipliers[0])
    slack = LIMIT - x.sum(0)
    stationary = x - np.clip(x - gradient(kind, x) - prices, 0, 1)
    return max(abs(stationary).max(), abs(slack if equal else np.minimum(prices, slack)).max())
