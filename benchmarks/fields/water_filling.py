"""Radio links that spread a budget of power over shared carriers, to maximise their own rates.

The numbers are in watts, as an engineer has them: gains near 1e-9, and noise of 1e-13.
"""

from functools import cache, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import jaxgne as gne


class Channel(NamedTuple):
    gain: np.ndarray  # (links, carriers)
    cross_gain: np.ndarray  # (receivers, senders, carriers), zero from a link to itself
    budget: np.ndarray
    noise: float = 1e-13


def draw(seed=0, n_links=10, n_carriers=64):
    """A link's cross gains sum to less than its own gain, which makes the equilibrium unique."""
    rng = np.random.default_rng(seed)
    gain = rng.uniform(1e-10, 2e-9, (n_links, n_carriers))
    cross_gain = rng.uniform(0, 1e-10 / n_links, (n_links, n_links, n_carriers))
    budget = rng.uniform(1e-4, 3e-4, n_links) * n_carriers
    return Channel(gain, cross_gain * (1 - np.eye(n_links))[..., None], budget)


def negative_rate(link, x, channel):
    power = x.reshape(channel.gain.shape)
    interference = channel.noise + jnp.sum(channel.cross_gain[link] * power, axis=0)
    return -jnp.sum(jnp.log2(1 + channel.gain[link] * power[link] / interference))


@cache
def costs(count):
    return [partial(negative_rate, link) for link in range(count)]


def game(channel):
    n_links, n_carriers = channel.gain.shape
    budgets = [gne.Budget(0.0, np.inf, max_total=budget) for budget in channel.budget]
    return gne.Game(costs(n_links), [n_carriers] * n_links, channel, budgets)


def answer(channel, max_rounds=1000):
    """Iterative water-filling: in each round, every link makes its best response."""
    power, used = np.zeros_like(channel.gain), np.arange(1, channel.gain.shape[1] + 1)
    for _ in range(max_rounds):
        floor = (channel.noise + np.sum(channel.cross_gain * power, axis=1)) / channel.gain
        levels = (channel.budget[:, None] + np.sort(floor).cumsum(axis=1)) / used
        last, power = power, np.maximum(levels.min(axis=1, keepdims=True) - floor, 0)
        if np.abs(power - last).max() < 1e-13 * power.max():
            return power.ravel()
    raise RuntimeError(f"Water-filling did not converge in {max_rounds} rounds.")
