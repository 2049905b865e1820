"""What a model file may say about a table."""

import dataclasses
from typing import Any

from .._base.names import plain


@dataclasses.dataclass
class Reference:
    """Each option has the type of its annotation. ``None`` leaves the matter to the file."""

    csv: str  # a text file or a workbook
    sheet: str | None = None
    column: str | None = None
    columns: list | None = None
    rows: list | None = None  # the first and the last, counted from 1 below the header
    header: bool | int | None = None  # how many rows name the columns
    labels: bool | None = None  # whether the first column names the rows
    totals: bool | None = None  # false if what looks like a total is data
    by_position: bool = False  # whether its names are kept apart from those of other tables
    transpose: bool = False
    scale: float | int = 1
    decimal: str | None = None
    delimiter: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            kind: Any = field.type
            if not isinstance(value := getattr(self, field.name), kind):
                hint = " Put a name in quotes." * isinstance("", kind)
                raise ValueError(f"{field.name} cannot be {plain(repr(value))}.{hint}")
        if self.column is not None and self.columns is not None:
            raise ValueError("give column or columns, not both.")
        if self.columns is not None and {type(name) for name in self.columns} != {str}:
            raise ValueError("columns must be a list of names.")
        if self.rows is not None and not (
            list(map(type, self.rows)) == [int, int] and 1 <= self.rows[0] <= self.rows[1]
        ):
            raise ValueError("rows must be [first, last], counted from 1.")
        if self.decimal not in (None, ".", ",") or len(self.delimiter or ",") != 1:
            raise ValueError('decimal must be "." or ",", and delimiter one character.')
        if (self.header or 0) < 0:
            raise ValueError("header must be true, false or a number of rows.")
        if self.totals:
            raise ValueError("totals can only be false. Leave a total out with rows or columns.")

    @property
    def names(self) -> list[str] | None:
        """The columns that are asked for by name."""
        return self.columns if self.column is None else [self.column]
