"""The columns that ``jaxgne sweep --metrics`` adds."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp

from .._analysis.outcome import figures
from .._base.names import match
from .own_code import own_function

METRICS = ("total_cost", "costs", "prices", "use")
DEFAULT = "total_cost,prices"


def _known(game: Any, sol: Any) -> dict[str, Any]:
    found = figures(game, sol.x, sol._strategy)
    costs, reported = found["costs"], getattr(getattr(game, "params", None), "_costs", None)
    if costs is None and reported:  # by a model
        costs = reported(sol.x)
    use = _joined([term["value"] for term in found["terms"]])
    total = None if costs is None else costs.sum()
    return dict(zip(METRICS, (total, costs, _joined(sol.multipliers), use), strict=True))


def _joined(arrays: Any) -> Any:
    return jnp.concatenate([a.ravel() for a in arrays]) if any(a.size for a in arrays) else None


def parse_metrics(text: str, taken: Collection[str]) -> Callable[..., Any] | None:
    """One function for a list of names and FILE.py:FUNCTIONs. Other columns have ``taken``."""
    entries = [entry.strip() for entry in text.split(",")]
    own = [own_function(entry) for entry in entries if ".py" in entry]
    names = {match("metric", entry, [*METRICS, "none"]) for entry in entries if ".py" not in entry}
    columns = {name + "_" * (name in taken): name for name in METRICS if name in names}
    return functools.partial(_measure, *own, columns=columns) if own or columns else None


def _measure(*arguments: Any, columns: dict[str, str]) -> Any:
    """A metric that a game lacks, as prices without a shared constraint, gives no column."""
    *own, game, sol = arguments
    known = _known(game, sol)
    found = {column: known[name] for column, name in columns.items()}
    found = {column: value for column, value in found.items() if value is not None}
    for function in own:
        if not isinstance(more := function(game, sol), dict):
            return more  # the sweep says what is wrong with it
        found |= more
    return found
