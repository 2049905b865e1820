"""Putting a game's labelled inputs in the order of its players.

That order comes from the names in ``sizes``, or else from the index of ``agents``. Nothing else
sets an order, so any other inputs that disagree about one are refused.
"""

from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax

from .._base.labels import (
    Axis,
    as_column,
    check_same_order,
    is_default,
    is_pandas,
    is_shuffle,
    labelled_axes,
    labels_of,
    matched,
)
from .._sets.base import LocalSet, Shape
from .nonsmooth import L1
from .regions import Region

T = TypeVar("T")


@dataclass(frozen=True)
class GameLabels:
    """The labels of a game's inputs. They are no part of its pytree, and so compile nothing."""

    players: Axis | None = None
    axes: list[Axis] = field(default_factory=list)

    def including(self, **arguments: object) -> "GameLabels":
        """These labels and those of more arguments, once it is checked that they agree."""
        axes = [*self.axes, *labelled_axes(arguments)]
        check_same_order([self.players, *axes] if self.players else axes)
        return GameLabels(self.players, axes)


def labels_in(game: object) -> GameLabels:
    return getattr(game, "_input_labels", GameLabels())


def index_of(name: str, tree: object) -> Axis | None:
    """The first axis of the labelled parts of an argument, which must agree on it."""
    indices = [
        Axis(name + jax.tree_util.keystr(path), axes[0])
        for path, leaf in jax.tree.leaves_with_path(tree)
        if (axes := labels_of(leaf))
    ]
    check_same_order(indices)
    return min(indices, key=lambda index: is_default(index.labels), default=None)


def matched_agents(agents: T, players: Axis | None) -> T:
    def match(path: Any, leaf: Any) -> Any:
        return matched("agents" + jax.tree_util.keystr(path), leaf, players)

    if not any(map(labels_of, jax.tree.leaves(agents))):
        return agents
    return jax.tree.map_with_path(match, agents)


def matched_params(params: T, players: Axis | None) -> T:
    """Reorder each axis that has the players' names. Numbers might as well label hours."""
    if players is None or not any(map(is_pandas, jax.tree.leaves(params))):
        return params

    def match(leaf: Any) -> Any:
        for axis, labels in enumerate(labels_of(leaf)):
            if is_shuffle(labels, players.labels) and isinstance(labels[0], str):
                leaf = matched("params", leaf, players, axis)
        return leaf

    return jax.tree.map(match, params)


def matched_own(name: str, value: Any, shape: Shape, agents: Axis | None) -> Any:
    """An aggregative game's local set or nonsmooth cost, with its rows in the agents' order."""
    if isinstance(value, Region):
        return value._replace(within=matched_own(name, value.within, shape, agents))
    if not isinstance(value, LocalSet | L1):
        return value
    whole = {"weight": shape, "center": shape} if isinstance(value, L1) else value._fields(shape)
    fields = {
        key: _matched_field(f"{name}'s {key}", getattr(value, key), full, agents)
        for key, full in whole.items()
    }
    return value._replace(**fields)


def _matched_field(name: str, value: Any, shape: Shape, agents: Axis | None) -> Any:
    """A field that broadcasts against ``shape``, whose first axis is the agents'."""
    if not labels_of(value):
        return value
    if value.ndim == len(shape):
        return value if len(value) == 1 else matched(name, value, agents)
    if value.ndim == 1 and _is_by_agent(name, value, shape, agents):
        return as_column(matched(name, value, agents))
    return value


def _is_by_agent(name: str, series: Any, shape: Shape, agents: Axis | None) -> bool:
    """Whether a Series has an entry for each agent, where an array has one for each variable."""
    (labels,), (n_agents, size) = labels_of(series), shape
    known = set(agents.labels if agents else ())
    if any(isinstance(label, str) and label in known for label in labels):
        return True
    if len(labels) == n_agents == size > 1 and set(labels) == known:
        raise ValueError(
            f"{name} could be for the {n_agents} agents or for the {size} variables. Pass its "
            ".to_frame() for the agents, or its .to_numpy() for the variables."
        )
    return len(labels) == n_agents and len(labels) not in (1, size)
