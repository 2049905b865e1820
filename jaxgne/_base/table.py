"""A Series or DataFrame in ``params`` or ``agents``, as the user's functions see it."""

import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .containers import column_numbers, not_numbers, pandas_numbers
from .labels import Labels, check_distinct, is_default, labels_of, shown
from .pytree import Pytree, static
from .whole import check_range

Place = tuple[int, int]  # a block, and a position along its last axis


class Table(Pytree):
    """An array whose last axis has labels. ``table[label]`` reads one, and all else is the array's.

    Columns of one type share a block, so whole numbers stay whole and a wide table has few leaves.
    """

    _blocks: tuple[Array, ...]
    _labels: Labels = static()
    _places: tuple[Place | None, ...] = static()  # None for a column that holds no numbers
    _rows: Labels | None = static(default=None)  # by which a column can be read in turn

    __array_ufunc__ = None  # NumPy's operators then leave the work to ours

    def __jax_array__(self) -> Array:
        if len(self._blocks) == 1 and None not in self._places:
            return jnp.asarray(self._blocks[0])
        return jnp.stack([self._entry(label) for label in self._labels], axis=-1)

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, list) and all(label in self for label in key):
            return jnp.stack([self._entry(label) for label in key], axis=-1)
        if key in self:
            entry = self._entry(key)
            return entry if self._rows is None else _vector(entry, self._rows)
        by_numbers = any(isinstance(label, int) for label in self._labels)
        if isinstance(key, str) or (by_numbers and not isinstance(key, slice | tuple)):
            raise KeyError(
                f"{key!r} is not among the labels {shown(self._labels)}. To go by position, "
                "index its .to_numpy()."
            )
        return self.to_numpy()[key]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self:
            return self[name]
        if not hasattr(Array, name):
            raise AttributeError(f"{name!r} is not among the labels {shown(self._labels)}.")
        return getattr(self.to_numpy(), name)

    def __contains__(self, key: object) -> bool:
        parts = key if isinstance(key, tuple) else (key,)
        return all(isinstance(p, str | int | np.integer) for p in parts) and key in self._labels

    def __iter__(self) -> Iterator[Array]:
        return iter(self.to_numpy())

    def __len__(self) -> int:
        return len(self.to_numpy())

    def __repr__(self) -> str:
        return f"Table({shown(self._labels)})"

    def to_numpy(self) -> Array:
        """The numbers without their labels. It has pandas' name, but gives an array of JAX."""
        return self.__jax_array__()

    def _entry(self, label: Hashable) -> Array:
        if (place := self._places[self._labels.index(label)]) is None:
            raise TypeError(not_numbers(f"The column {label!r}"))
        block, position = place
        return self._blocks[block][..., position]


def _on_array(operation: Callable[..., Array], reflected: bool = False) -> Callable[..., Array]:
    def method(*operands: Any) -> Array:
        arrays = [each.to_numpy() if isinstance(each, Table) else each for each in operands]
        return operation(*(reversed(arrays) if reflected else arrays))

    return method


for _name in ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul", "and", "or"):
    setattr(Table, f"__{_name}__", _on_array(getattr(operator, f"__{_name}__")))
    setattr(Table, f"__r{_name}__", _on_array(getattr(operator, f"__{_name}__"), reflected=True))
for _name in ("neg", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge"):
    setattr(Table, f"__{_name}__", _on_array(getattr(operator, f"__{_name}__")))


def as_table(name: str, value: Any, rows_are_agents: bool) -> Table | np.ndarray:
    """A Series or DataFrame as a table, or as an array if it has no labels to be read by."""
    *rows, labels = labels_of(value)
    if not _are_keys(labels) or (rows_are_agents and value.ndim == 1):
        return pandas_numbers(name, value)
    check_distinct(name, labels)
    if value.ndim == 1:
        check_range(name, values := pandas_numbers(name, value))
        return _vector(values, labels)
    columns = []
    for label, column in value.items():
        columns.append(column_numbers(f"{name}[{label!r}]", column))
        check_range(f"{name}[{label!r}]", columns[-1])
    has_keys = not rows_are_agents and _are_keys(rows[0]) and len(set(rows[0])) == len(value)
    blocks, places = _by_type(columns)
    return Table(blocks, labels, places, rows[0] if has_keys else None)


def _are_keys(labels: Labels) -> bool:
    """Dates are left out: they would make each day's game another structure, to compile again."""
    return not is_default(labels) and all(isinstance(label, str | int | tuple) for label in labels)


def _vector(values: Any, labels: Labels) -> Table:
    return Table((values,), labels, tuple((0, position) for position in range(len(labels))))


def _by_type(columns: list[np.ndarray | None]) -> tuple[tuple[Any, ...], tuple[Place | None, ...]]:
    """A block for each type of number, and the place of each column in them."""
    groups: dict[np.dtype, list[np.ndarray]] = {}
    places: list[Place | None] = []
    for column in columns:
        if column is None:
            places.append(None)
            continue
        group = groups.setdefault(column.dtype, [])
        places.append((list(groups).index(column.dtype), len(group)))
        group.append(column)
    return tuple(map(np.column_stack, groups.values())), tuple(places)
