"""Restarts from the average of a round's iterates, as in PDLP (Applegate et al., 2021).

Where costs are nearly linear the iterates circle the solution. If a step turns them by θ, they
close in over 1/θ² steps, whereas their average does so in one turn, of 1/θ steps.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ..._base.pytree import Pytree
from ..._methods.base import State


class Average(Pytree):
    """The mean of the states at the checks. With the memory in it, logits are averaged too."""

    state: State
    count: Array

    @classmethod
    def empty(cls, like: State) -> "Average":
        return cls(like, jnp.zeros((), like.point.dtype))

    def including(self, state: State) -> "Average":
        count = self.count + 1

        def mean(old: Array, new: Array) -> Array:
            if not jnp.issubdtype(new.dtype, jnp.floating):  # a subclass's counter or flag
                return new
            return new + (old - new) * (self.count / count).astype(new.dtype)

        return Average(jax.tree.map(mean, self.state, state), count)
