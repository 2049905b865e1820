"""What a model file holds, whatever its format."""

import dataclasses
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import games
from .._base.names import dashed, match, plain
from .text import MOST_NUMBERS

MODELS = {dashed(name): getattr(games, name) for name in games.__all__}


class Reading(NamedTuple):
    """What was taken from a table, as it lies in its file."""

    field: str
    file: str
    sheet: str | None
    lines: tuple[int, int]
    shape: tuple[int, ...]
    header: list[str] | None
    labels: list[str] | None
    notes: list[str]


class Contents(NamedTuple):
    model: Any
    title: str
    players: list[str] | None = None
    entries: list[list[str]] | None = None  # each player's names for its decisions
    sources: tuple[Path, ...] = ()  # the other files that were read
    tables: tuple[Reading, ...] = ()

    @property
    def common_entries(self) -> list[str] | None:
        """The names of the decisions, if all players have the same."""
        alike = self.entries and all(names == self.entries[0] for names in self.entries)
        return self.entries[0] if self.entries and alike else None


def by_known_name(
    what: str, pairs: Iterable[tuple[str, Any]], known: Iterable[str]
) -> dict[str, Any]:
    found, known = {}, list(known)
    for name, value in pairs:
        if (key := match(what, name, known)) in found:
            raise ValueError(f"{plain(name)!r} is given twice.")
        found[key] = value
    return found


def check_size(name: str, shape: Iterable[int]) -> None:
    if math.prod(shape := tuple(map(int, shape))) > MOST_NUMBERS:
        raise ValueError(
            f"{plain(name)} would have the shape {shape}; the limit is {MOST_NUMBERS} numbers."
        )


def build(kind: Any, fields: dict[str, Any]) -> Any:
    """The model, once its fields are known to describe one game of a bearable size."""
    required = [f.name for f in dataclasses.fields(kind) if f.default is dataclasses.MISSING]
    if missing := [name for name in required if name not in fields]:
        raise ValueError(f"{kind.__name__} also needs: {', '.join(missing)}.")
    sizes: dict[str, int] = {}
    for name, axes in kind._axes.items():
        if len(shape := np.shape(fields.get(name, 0))) not in (0, len(axes)) or 0 in shape:
            wanted = f"({', '.join(axes)}) or one number" if axes else "one number"
            raise ValueError(f"{name} has shape {shape}, but needs {wanted}.")
        sizes |= dict(zip(axes, shape, strict=False))
    for name, axes in kind._axes.items():
        check_size(name, (sizes.get(axis, 1) for axis in axes))
    model = kind(**fields)
    model.game()  # which checks what no field shows alone
    return model
