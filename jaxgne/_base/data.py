"""The pytrees that reach a user's functions: ``params`` and ``agents``."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .checks import check_data, is_sparse
from .containers import unmasked
from .labels import is_pandas
from .table import as_table


def as_params(params: Any) -> Any:
    """Check a game's ``params``, and convert the tables, sparse matrices and functions in it."""

    def convert(path: Any, leaf: Any) -> Any:
        name = "params" + jax.tree_util.keystr(path)
        if _is_function(leaf):  # such as the activation in a neural network; it becomes structure
            return jax.tree_util.Partial(leaf)
        if is_sparse(leaf):
            from .bcoo import as_sparse

            return as_sparse(name, leaf)
        return _dense(name, leaf, rows_are_agents=False)

    leaves = jax.tree.leaves(params, is_sparse)
    if any(is_sparse(leaf) or _is_function(leaf) or _is_wrapped(leaf) for leaf in leaves):
        params = jax.tree.map_with_path(convert, params, is_leaf=is_sparse)
    check_data("params", params, allow_sparse=True)
    return params


def as_agents(agents: Any) -> Any:
    """Check a game's ``agents``, and convert the tables in it."""

    def convert(path: Any, leaf: Any) -> Any:
        return _dense("agents" + jax.tree_util.keystr(path), leaf, rows_are_agents=True)

    if any(map(_is_wrapped, jax.tree.leaves(agents))):
        agents = jax.tree.map_with_path(convert, agents)
    check_data("agents", agents)
    return agents


def _dense(name: str, leaf: Any, rows_are_agents: bool) -> Any:
    return as_table(name, leaf, rows_are_agents) if is_pandas(leaf) else unmasked(name, leaf)


def _is_wrapped(leaf: object) -> bool:
    return is_pandas(leaf) or isinstance(leaf, np.ma.MaskedArray)


def _is_function(leaf: object) -> bool:
    """A dataclass is data even if it can be called: its arrays could not be compared."""
    return callable(leaf) and not dataclasses.is_dataclass(leaf)
