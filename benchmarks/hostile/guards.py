"""Markets whose costs guard a logarithm with ``maximum``, ``clip`` or ``where``.

No guard changes a cost on the feasible set, but each gives a wrong gradient at the bound 0.
"""

from functools import partial

import jax.numpy as jnp

from . import markets
from .family import Family

GUARDED = (
    lambda u, _: -jnp.log1p(jnp.maximum(u, 0)),
    lambda u, _: -jnp.log1p(jnp.clip(u, 0, None)),
    lambda u, _: jnp.where(u > 0, -jnp.log1p(u), 0),
    lambda u, _: -jnp.log(jnp.maximum(1 + u, 1)),
)

game = partial(markets.game, GUARDED)

FAMILIES = [
    Family("guards", partial(markets.draw, markets.LOG1P), game),
    Family("guards-huge", partial(markets.draw, markets.LOG1P, huge=True), game),
]
