"""A model's fields from tables: settling their doubts, and matching their names."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._base.names import plain
from .alignment import order, same_names
from .contents import Reading
from .reference import Reference
from .table import Names, read_table
from .text import at


class TableField:
    """One field, as its table gives it."""

    def __init__(self, name: str, axes: str, reference: Reference, folder: Path) -> None:
        self.name, self.axes, self.reference = name, axes, reference
        self.path = folder / reference.csv.replace("\\", "/")
        with at(reference.csv):
            self.table = read_table(self.path, reference, len(axes) > 1)
            shape, sides = self.table.values.shape, (1, 0) if reference.transpose else (0, 1)
            kept = [side for side in sides if len(axes) == 2 or shape[side] > 1]
            if len(kept) > len(axes) or len(axes) > 2:
                asked = [doubt.question for doubt in self.table.doubts if not doubt.faint]
                raise ValueError(
                    f"the table has shape {shape}, but the field needs ({', '.join(axes)}). "
                    + " Or: ".join(["Name a column.", *asked[:1]])
                )
        # The model's axis that the rows (0) and the columns (1) run along, in the field's order.
        self.letters = dict(zip(kept or sides, axes, strict=False))

    def sure_sizes(self) -> dict[str, int]:
        doubted = {doubt.axis for doubt in self.table.doubts if not doubt.faint}
        shape = self.table.values.shape
        return {letter: shape[side] for side, letter in self.letters.items() if side not in doubted}

    def settle(self, sizes: dict[str, int]) -> None:
        """Ask about each other reading, unless the sizes known from elsewhere rule it out."""
        for doubt in self.table.doubts:
            letter = None if doubt.axis is None else self.letters.get(doubt.axis)
            if letter and sizes.get(letter) == self.table.values.shape[doubt.axis or 0]:
                continue
            if not doubt.faint:
                raise ValueError(doubt.question)
            warnings.warn(f"{plain(self.reference.csv)}: {doubt.question}", stacklevel=2)

    def aligned(self, names: dict[str, Names]) -> tuple[np.ndarray, Reading]:
        """The values in the order of ``names``, to which the table's own are added."""
        values, notes = self.table.values, []
        for side, letter in self.letters.items():
            own, known = self.table.names[side], names.setdefault(letter, [])
            if not own:
                continue
            places, word = None, ("rows", "columns")[side]
            if not self.reference.by_position:
                fitting = [each for each in self.axes if same_names(own, names.get(each, []))]
                if fitting and letter not in fitting:
                    raise ValueError("the table's rows and columns seem swapped. Set transpose.")
                places = order(own, known)
            if places is None and known and own[0] not in known:
                notes.append(f"{word} taken by position")
            elif places is not None and places != sorted(places):
                values, own = np.take(values, places, side), [[n[i] for i in places] for n in own]
                notes.append(f"{word} reordered by name")
            if not self.reference.by_position:
                known += [each for each in own if each not in known]
        values = values.T if self.reference.transpose else values
        shape = [self.table.values.shape[side] for side in self.letters]
        return values.reshape(shape), self._reading(notes)

    def _reading(self, notes: list[str]) -> Reading:
        table = self.table
        labels, header = (each[0] if each else None for each in table.names)
        notes = ["transposed"] * self.reference.transpose + notes
        place = self.name, self.reference.csv, table.sheet, table.lines
        return Reading(*place, table.values.shape, header, labels, notes)


def from_tables(
    tables: list[TableField], sizes: dict[str, int], players: list[str] | None
) -> tuple[dict[str, Any], dict[str, list[str]], tuple[Reading, ...]]:
    """The fields, the names along each axis, and what was read.

    ``sizes`` are the lengths of the axes that the model file itself shows.
    """
    names: dict[str, Names] = {} if players is None else {"N": [players]}
    fields, readings = {}, []
    for table in tables:
        elsewhere = sizes.copy()
        for other in tables:
            if other.path != table.path or other.table.sheet != table.table.sheet:
                elsewhere = other.sure_sizes() | elsewhere
        if len(set(table.axes)) < len(table.axes):  # a square matrix vouches for itself
            elsewhere = table.sure_sizes() | elsewhere
        with at(f"fields.{table.name}"), at(table.reference.csv):
            table.settle(elsewhere)
            fields[table.name], reading = table.aligned(names)
        readings.append(reading)
    return fields, {letter: each[0] for letter, each in names.items() if each}, tuple(readings)
