"""The labels along an array's axes, and how the entries of two labelled arrays are paired."""

import sys
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from .names import plain

Labels = tuple[Hashable, ...]


class Axis(NamedTuple):
    """A labelled axis, and the argument that has it."""

    source: str
    labels: Labels


class LabelledArray(np.ndarray):
    """The numbers of a Series or DataFrame, which keep their labels until a game reads them.

    Whatever is computed from such an array has no labels.
    """

    labels: tuple[Labels, ...] = ()  # for each axis

    def __reduce__(self) -> tuple[Any, ...]:
        return with_labels, (np.asarray(self), self.labels)

    def __deepcopy__(self, _: object) -> Self:
        return with_labels(np.array(self), self.labels)


def is_pandas(value: object) -> bool:
    """Whoever has a Series or a DataFrame has imported pandas, which is optional."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labels_of(value: Any) -> tuple[Labels, ...]:
    """The labels along each axis, or nothing for a value that has none."""
    if is_pandas(value):
        return tuple(tuple(axis.tolist()) for axis in value.axes)
    return value.labels if isinstance(value, LabelledArray) else ()


def with_labels(array: Any, labels: tuple[Labels, ...]) -> Any:
    if labels:
        array = np.asarray(array).view(LabelledArray)
        array.labels = labels
    return array


def as_column(vector: np.ndarray) -> np.ndarray:
    """A labelled vector as a matrix of one column."""
    return with_labels(vector[:, None], (*labels_of(vector), (0,)))


def is_default(labels: Labels) -> bool:
    """Whether labels only count from 0, as pandas' do when none were given."""
    return labels == tuple(range(len(labels)))


def taken(value: Any, places: list[int], axis: int) -> Any:
    """Some entries along one axis of a Series, a DataFrame or a labelled array."""
    if is_pandas(value):
        return value.take(places, axis=axis)
    labels = list(value.labels)
    labels[axis] = tuple(labels[axis][place] for place in places)
    return with_labels(value.take(places, axis), tuple(labels))


def is_shuffle(labels: Labels, others: Labels) -> bool:
    """Whether two axes have the same labels in different orders."""
    return len(labels) == len(others) and labels != others and Counter(labels) == Counter(others)


def matched(name: str, value: Any, wanted: Axis | None, axis: int = 0) -> Any:
    """``value``, with one axis in the order of ``wanted``.

    What has no labels stays as it is. So does a default index, unless the other is its shuffle.
    """
    if wanted is None or not (axes := labels_of(value)) or axes[axis] == wanted.labels:
        return value
    labels = axes[axis]
    if (is_default(labels) or is_default(wanted.labels)) and not is_shuffle(labels, wanted.labels):
        return value
    check_distinct(name, labels)
    check_distinct(*wanted)
    places, known = {label: place for place, label in enumerate(labels)}, set(wanted.labels)
    faults = []
    if missing := [label for label in wanted.labels if label not in places]:
        faults.append(f"has no entry for {shown(missing)}")
    if extra := [label for label in labels if label not in known]:
        faults.append(f"has the unknown labels {shown(extra)}")
    if faults:
        raise ValueError(
            f"{name} {', and '.join(faults)}. It is matched to {wanted.source}, whose labels are "
            f"{shown(wanted.labels)}. To go by position, pass its .to_numpy()."
        )
    return taken(value, [places[label] for label in wanted.labels], axis)


def check_distinct(name: str, labels: Labels) -> None:
    if repeated := [label for label, count in Counter(labels).items() if count > 1]:
        raise ValueError(
            f"{name} repeats the labels {shown(repeated)}. Make them distinct, or pass its "
            ".to_numpy() to go by position."
        )


def labelled_axes(arguments: Mapping[str, object]) -> list[Axis]:
    """The labelled axes anywhere within some arguments, which are given by name."""
    return [
        Axis(name + jax.tree_util.keystr(path), labels)
        for name, tree in arguments.items()
        if any(map(labels_of, jax.tree.leaves(tree)))
        for path, leaf in jax.tree.leaves_with_path(tree)
        for labels in (*labels_of(leaf), *_names_in_columns(leaf))
    ]


def _names_in_columns(value: Any) -> list[Labels]:
    """The columns that name the rows of a frame with no index of its own, as ``read_csv`` gives."""
    if not (is_pandas(value) and value.ndim == 2 and is_default(labels_of(value)[0])):
        return []
    columns = (tuple(column) for _, column in value.items() if column.dtype.kind in "OT")
    return [names for names in columns if _are_distinct_names(names)]


def _are_distinct_names(labels: Labels) -> bool:
    return all(isinstance(label, str) for label in labels) and len(set(labels)) == len(labels)


def check_same_order(axes: Iterable[Axis]) -> None:
    """Refuse axes that a cost or a constraint might pair by position, against their labels."""
    distinct: dict[Labels, str] = {}
    for source, labels in axes:
        if labels in distinct:
            continue
        for others, other_source in distinct.items():
            if _clash(labels, others):
                raise ValueError(
                    f"{source} has the labels {shown(labels)}, but {other_source} has them in "
                    f"another order: {shown(others)}. Put them in one order with .reindex(...), "
                    "or pass .to_numpy() to go by position."
                )
        distinct[labels] = source


def _clash(labels: Labels, others: Labels) -> bool:
    """Unrelated axes often have some numbers in common, but a shared name means the same thing."""
    if len(labels) != len(others):
        return False
    names = {label for label in others if isinstance(label, str)}
    moved = any(a != b and a in names for a, b in zip(labels, others, strict=True))
    return moved or is_shuffle(labels, others)


def shown(labels: Iterable[Hashable]) -> str:
    return plain(", ".join(map(repr, labels)), 200)
