"""The columns that ``jaxgne sweep --metrics`` adds."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax.numpy as jnp

from .._analysis.outcome import Outcome
from .._base.names import match
from .own_code import own_function

DEFAULT = "total_cost,prices"


def _costs(outcome: Outcome) -> Any:
    whole, parts = outcome.whole, outcome.parts
    if whole.costs_alone is not None:
        return whole.costs_alone(parts, parts) + whole.nonsmooth_costs(parts)
    reported = getattr(getattr(outcome.game, "params", None), "_costs", None)  # of a model
    return reported and reported(outcome.sol.x)


def _total_cost(outcome: Outcome) -> Any:
    return None if (costs := _costs(outcome)) is None else costs.sum()


def _prices(outcome: Outcome) -> Any:
    return _joined(outcome.sol.multipliers)


def _use(outcome: Outcome) -> Any:
    terms = [term for term in outcome.whole.terms if term.kind == "multipliers"]
    return _joined([term.function(outcome.parts) for term in terms])


def _joined(arrays: Any) -> Any:
    return jnp.concatenate([a.ravel() for a in arrays]) if any(a.size for a in arrays) else None


METRICS = {"total_cost": _total_cost, "costs": _costs, "prices": _prices, "use": _use}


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
    outcome = Outcome(game, sol)
    found = {column: METRICS[name](outcome) for column, name in columns.items()}
    found = {column: value for column, value in found.items() if value is not None}
    for function in own:
        if not isinstance(more := function(game, sol), dict):
            return more  # the sweep says what is wrong with it
        found |= more
    return found
