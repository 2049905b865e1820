"""Getting the numbers out of masked arrays, arrays of objects, and pandas' Series and frames."""

import numbers
from typing import Any

import numpy as np


def unmasked(name: str, value: Any) -> Any:
    """A masked array with nothing masked is just an array. Anything else passes as it is."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if np.ma.is_masked(value):
        place = ", ".join(map(str, np.argwhere(np.ma.getmaskarray(value))[0]))
        raise ValueError(
            f"{name} has a masked entry{f' (at index {place})' if place else ''}. Say what it "
            "stands for with .filled(value), such as .filled(np.inf) for no upper bound."
        )
    return np.asarray(value)


def as_numeric(name: str, array: np.ndarray) -> np.ndarray | None:
    """An array with a numeric type, or None if it holds text, dates or other objects.

    NumPy keeps whole numbers beyond 64 bits as objects. They become floating-point numbers.
    """
    if array.dtype.kind != "O":
        return None if array.dtype.kind in "SUTMm" else array
    if not all(isinstance(entry, numbers.Number | np.bool_) for entry in array.flat):
        return None
    array = np.array(array.tolist())
    try:
        return array.astype(float) if array.dtype.kind == "O" else array
    except OverflowError:
        raise ValueError(
            f"{name} holds a number too large for float64. Use larger units, or inf for no bound."
        ) from None


def column_numbers(name: str, column: Any) -> np.ndarray | None:
    """A copy of the numbers of a Series, or None if it holds something else."""
    values = as_numeric(name, np.array(column.dropna().to_numpy()))
    if values is not None and len(values) < len(column):
        label = column.index[column.isna()].tolist()[0]
        raise ValueError(f"{name} contains NaN or NA (at label {label!r}). Fill it with .fillna().")
    if values is not None and values.dtype.kind in "iu" and values.itemsize < 8:
        # A table's compact types are only storage, and would wrap round in the simplest arithmetic.
        return values.astype(np.int64)
    return values


def pandas_numbers(name: str, value: Any) -> np.ndarray:
    """The numbers of a Series or DataFrame, as one array."""
    if value.ndim == 2:
        columns = [pandas_numbers(f"{name}[{label!r}]", column) for label, column in value.items()]
        return np.column_stack(columns) if columns else np.empty(value.shape)
    if (values := column_numbers(name, value)) is None:
        raise TypeError(not_numbers(name))
    return values


def not_numbers(name: str) -> str:
    return (
        f"{name} must hold numbers, not text, dates or other objects. Convert it with "
        "pd.to_numeric or .map, or make it the index with .set_index."
    )
