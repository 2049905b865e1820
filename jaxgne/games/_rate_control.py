"""Rate control in a congested network."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from .._base.checks import as_count
from .._base.words import Words
from .._game.constraints import LinearInequality
from .._game.game import Game
from .._sets.box import Box
from ._model import Model, uniform_fields, worded


class RateControl(Model):
    """N users send data over L links, whose delay grows with their load.

    User i sends at the rate x_i, at the cost

        −utility_i·log(1 + x_i) + x_i·Σ_l routes_li·delay_l / (capacity_l + slack_l − load_l)

    with 0 ≤ x ≤ upper and load = routes @ x ≤ capacity. Yi and Pavel, section VI-A.
    """

    routes: Array
    capacity: Array
    upper: Array
    utility: Array
    delay: Array
    slack: Array

    _words = Words("user", "link", "load", "capacity")
    _template: ClassVar = {"routes": [[1, 1, 0], [0, 1, 1], [1, 0, 1]], "capacity": [15, 6, 12]}
    _axes: ClassVar = {
        "routes": "LN",
        "capacity": "L",
        "upper": "N",
        "utility": "N",
        "delay": "L",
        "slack": "L",
    }
    _unbounded = ("upper",)
    _nonnegative = ("routes", "upper", "utility", "delay")
    _positive = ("slack",)

    @classmethod
    def random(cls, key: Array, n_users: int = 15, n_links: int = 16) -> "RateControl":
        """Draw from the paper's ranges, with about three links a user and never none."""
        users, links = as_count("n_users", n_users), as_count("n_links", n_links)
        real_key, home_key, route_key = jax.random.split(key, 3)
        fields = uniform_fields(
            real_key,
            capacity=(10, 15, (links,)),
            upper=(5, 10, (users,)),
            utility=(10, 20, (users,)),
            delay=(10, 30, (links,)),
            slack=(20, 40, (links,)),
        )
        return cls(**fields, routes=random_routes(home_key, route_key, links, users))

    @worded
    def game(self) -> "Game":
        """The game, whose ``sol.x`` has shape (N,)."""
        self._check_single()
        return Game.from_pseudogradient(
            _marginal_costs,
            [1] * len(self.upper),
            params=self,
            local=Box(0.0, self.upper),
            shared=[LinearInequality(self.routes, self.capacity)],
        )

    def _costs(self, x: Any) -> Array:
        """Each user's cost, for a report."""
        delay = self.delay / (self.capacity + self.slack - self.routes @ x)
        return x * (delay @ self.routes) - self.utility * jnp.log1p(x)


def random_routes(home_key: Array, more_key: Array, n_links: int, n_users: int) -> Array:
    """Zeros and ones, (links, users), with about three links a user and never none."""
    home = jax.random.randint(home_key, (n_users,), 0, n_links) == jnp.arange(n_links)[:, None]
    return (home | (jax.random.uniform(more_key, home.shape) * (n_links - 1) < 2)).astype(float)


def _marginal_costs(rates: Array, model: Any) -> Array:
    """Each user's gradient in its own rate, for all users in two passes over the routes."""
    room = model.capacity + model.slack - model.routes @ rates
    # Iterates may overshoot a capacity. Halfway to its pole the delay goes on as a straight line.
    safe = jnp.where(room > model.slack / 2, room, model.slack / 2)
    slope = model.delay / safe**2
    delay = model.delay / safe + slope * (safe - room)
    return -model.utility / (1 + rates) + delay @ model.routes + rates * (slope @ model.routes**2)
