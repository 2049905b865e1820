"""A user's own random games, as ``jaxgne sweep tests/samples.py:market`` reads them."""

import jax
import jax.numpy as jnp

import jaxgne as gne


def cost(x, total, fee, price):
    return x @ (total + fee - price)


def market(key, price=4.0, n_firms=3):
    fees = jax.random.uniform(key, (n_firms, 1))
    return gne.AggregativeGame(cost, (n_firms, 1), fees, price, shared=[gne.Capacity(jnp.inf)])


def sales(game, sol):
    return {"sales": sol.x.sum(), "fees": game.agents}
