"""Integer flows in a congested network."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._base.checks import as_count, is_traced, require
from .._base.pytree import static
from .._base.words import Words
from .._game.actions import MOST_LISTED
from .._game.aggregative import AggregativeGame
from .._game.constraints import Capacity
from .._game.mixed import MixedGame
from .._sets.box import Box
from ._model import Model, uniform_fields, worded
from ._rate_control import random_routes


class FlowControl(Model):
    """N users each send a whole number of units, up to ``max_flow``, over their share of L links.

    User i sends a_i at the cost

        Σ_l routes_li·delay_l / (slack_l + capacity_l − load_l) − utility_i·log(gain_i·(1 + a_i))

    with load = routes @ a ≤ capacity. In the mixed game the delay sees the mean flows. The game
    has a potential. Ananduta and Grammatico (2022), section 5.3, with the utility's sign corrected.

    ``flow_bound`` sets the length of every user's list of actions. By default it is the largest
    ``max_flow``, and so must be given where that is traced.
    """

    routes: Array
    capacity: Array
    max_flow: Array
    delay: Array
    slack: Array
    utility: Array
    gain: Array
    flow_bound: int | None = static(default=None)

    _words = Words("user", "link", "load", "capacity", action="flow")
    _axes: ClassVar = {
        "routes": "LN",
        "capacity": "L",
        "max_flow": "N",
        "delay": "L",
        "slack": "L",
        "utility": "N",
        "gain": "N",
    }
    _nonnegative = ("routes", "max_flow", "delay", "utility")
    _positive = ("slack", "gain")
    _whole = ("max_flow",)

    def __post_init__(self) -> None:
        given = self.max_flow
        super().__post_init__()
        if self.flow_bound is None:
            if is_traced(given):
                raise TypeError("max_flow is traced, so give flow_bound, its largest value.")
            self._set(flow_bound=int(np.max(given)))
        bound = as_count("flow_bound", self.flow_bound, minimum=0)
        if (count := (bound + 1) * self.max_flow.shape[-1]) > MOST_LISTED:
            raise ValueError(f"max_flow gives {count} actions in all; the limit is {MOST_LISTED}.")
        require(lambda flow: flow <= bound, "max_flow is above flow_bound", self.max_flow)

    @classmethod
    def random(cls, key: Array, n_users: int = 100, n_links: int = 60) -> "FlowControl":
        """Draw about three links a user, each with room for 2 to 5 units for each of its users."""
        users, links = as_count("n_users", n_users), as_count("n_links", n_links)
        real_key, flow_key, *route_keys = jax.random.split(key, 4)
        fields = uniform_fields(
            real_key,
            capacity=(2, 5, (links,)),
            delay=(20, 100, (links,)),
            slack=(5, 15, (links,)),
            utility=(5, 15, (users,)),
            gain=(1, 2, (users,)),
        )
        routes = random_routes(route_keys[0], route_keys[1], links, users)
        fields["capacity"] = jnp.ceil(fields["capacity"] * routes.sum(axis=1))
        max_flow = jax.random.randint(flow_key, (users,), 3, 9, jnp.int32)
        return cls(**fields, routes=routes, max_flow=max_flow, flow_bound=8)

    @worded
    def game(self) -> "MixedGame":
        """The game. ``sol.expected_actions`` is (N,), and ``sol.x`` is its copy, (N, 1)."""
        self._check_single()
        assert self.flow_bound is not None
        users, flows = len(self.max_flow), np.arange(self.flow_bound + 1)
        congestion = AggregativeGame(
            _delay,
            (users, 1),
            agents=(self.routes.T, self.utility, self.gain),
            params=(self.delay, self.slack, self.capacity),
            local=Box(0.0, self.max_flow[:, None].astype(self.routes.dtype)),
            shared=[Capacity(self.capacity)],
            contribution=_link_loads,
        )
        return MixedGame(
            np.tile(flows, (users, 1)),
            congestion,
            allowed=flows <= self.max_flow[:, None],
            lift=True,
            action_cost=_lost_utility,
        )


def _link_loads(flow: Array, user: Any) -> Array:
    return user[0] * flow


def _delay(flow: Array, load: Array, user: Any, links: Any) -> Array:
    delay, slack, capacity = links
    room = slack + capacity - load
    # Iterates may overshoot a capacity. Halfway to its pole the delay goes on as a parabola.
    safe = jnp.maximum(room, slack / 2)
    beyond = (safe - room) / safe
    return user[0] @ (delay / safe * (1 + beyond + beyond**2))


def _lost_utility(flow: Array, user: Any, _: Any) -> Array:
    return -user[1] * jnp.log(user[2] * (1 + flow))
