"""Costs a_i @ M[i, j] @ a_j, which couple the agents' actions linearly."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_shaped, require
from .actions import Actions


def as_interaction(interaction: Any, actions: Actions) -> Any:
    """Check M, and flatten the axes of each action."""
    if interaction is None:
        return None
    n_agents, action = len(actions._counts), actions._action_shape
    interaction = as_shaped("interaction", interaction, (n_agents, n_agents, *action, *action))
    interaction = interaction.reshape(n_agents, n_agents, math.prod(action), math.prod(action))
    if actions._stores_means:
        require(
            lambda m: _off_diagonal(m[np.diag_indices(n_agents)]) == 0,
            "interaction[i, i] multiplies two of an agent's own switches, which their means "
            "cannot tell: use Switches(..., listed=True)",
            interaction,
        )
    return interaction


def between_agents(interaction: Array) -> Array:
    return jnp.where(np.eye(len(interaction), dtype=bool)[..., None, None], 0, interaction)


def interaction_costs(interaction: Array, actions: Actions, own: Array, others: Array) -> Array:
    """Each agent's expected cost of playing ``own`` while the rest play ``others``."""
    between, within = between_agents(interaction), interaction[np.diag_indices(len(own))]
    mine, theirs = (actions._mean(strategy).reshape(len(own), -1) for strategy in (own, others))
    costs = jnp.sum(mine * jnp.einsum("ijpq,jq->ip", between, theirs), axis=-1)
    if actions._stores_means:
        # A switch equals its square. Products of two, in data that was traced, become NaN.
        crossed = jnp.any(_off_diagonal(within) != 0)
        return costs + jnp.einsum("ip,ipp->i", mine, within * jnp.where(crossed, jnp.nan, 1))
    values = actions._distribution(own)[0].reshape(*own.shape, -1)
    return costs + jnp.sum(own * jnp.einsum("imp,ipq,imq->im", values, within, values), axis=-1)


def _off_diagonal(blocks: Any) -> Any:
    return blocks * ~np.eye(blocks.shape[-1], dtype=bool)
