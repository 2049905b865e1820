"""A TOML or JSON file that names a model and gives its fields."""

import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

from .._base.names import folded, match, plain
from .contents import MODELS, Contents, build, by_known_name
from .table import Reference, read_table
from .text import MOST_NESTING, as_numbers, at, check_version, parse_json, read_text

VERSION = 1
MOST_TOML = 2**23  # bytes; larger data belongs in CSV files

Names = dict[int, list[str]]  # by axis


def read_toml(path: Path) -> Contents:
    text = read_text(path, most=MOST_TOML)
    for line in text.split("\n"):  # the parser takes time quadratic in the parts of a dotted key
        if re.match(r"[^=#,]*", line)[0].count(".") > MOST_NESTING:  # type: ignore[index]
            raise RecursionError
    return _interpret(tomllib.loads(text), path)


def read_json(path: Path) -> Contents:
    return _interpret(parse_json(read_text(path)), path)


def _interpret(document: Any, path: Path) -> Contents:
    if not isinstance(document, dict):
        raise ValueError("the file must hold a table with version, model and fields.")
    if document.get("format") == "jaxgne-solution":
        raise ValueError("this is a solution, not a model. Read it with load_solution.")
    check_version(next((v for k, v in document.items() if folded(k) == "version"), None), VERSION)
    top = by_known_name("key", document.items(), ("version", "model", "title", "players", "fields"))
    if not isinstance(top.get("model"), str) or not isinstance(top.get("fields"), dict):
        raise ValueError("the file needs a model, by name, and a table of fields.")
    kind = MODELS[match("model", top["model"], MODELS)]
    given = by_known_name(
        "field", top["fields"].items(), (f.name for f in dataclasses.fields(kind))
    )
    names: dict[str, list[str]] = {}
    if (players := top.get("players")) is not None:
        if not (isinstance(players, list) and all(isinstance(name, str) for name in players)):
            raise ValueError("players must be a list of names.")
        names["N"] = players
    fields, sources = {}, []
    for name, value in given.items():
        with at(f"fields.{name}"):
            if name not in kind._axes:
                fields[name] = _setting(name, value)
            elif isinstance(value, dict):
                reference, axes = _reference(value), kind._axes[name]
                sources.append(path.parent / reference.csv.replace("\\", "/"))
                fields[name] = _aligned(*_from_table(sources[-1], reference, axes), axes, names)
            else:
                fields[name] = as_numbers(value)
    model = build(kind, fields)
    count = len(model.sizes) if hasattr(model, "sizes") else model._size("N")
    if players is not None and len(players) != count:
        raise ValueError(f"players has {len(players)} names, but the game has {count}.")
    entries, title = [names["M"]] * count if "M" in names else None, top.get("title", kind.__name__)
    return Contents(model, str(title), names.get("N"), entries, tuple(sources))


def _setting(name: str, value: Any) -> Any:
    """A field that sets the structure: a switch, a count, or a list of counts."""
    kinds = {type(each) for each in value} if isinstance(value, list) else {type(value)}
    if kinds != ({bool} if name == "wardrop" else {int}) or (
        isinstance(value, list) and name != "sizes"
    ):
        raise ValueError(
            f"{plain(repr(value))} is not {'true or false' if name == 'wardrop' else 'whole'}."
        )
    return value


def _reference(options: dict[str, Any]) -> Reference:
    options = by_known_name(
        "option", options.items(), (f.name for f in dataclasses.fields(Reference))
    )
    if "csv" not in options:
        raise ValueError('a reference needs its file, as in csv = "data.csv".')
    return Reference(**options)


def _from_table(path: Path, reference: Reference, axes: str) -> tuple[np.ndarray, Names]:
    with at(reference.csv):
        values, *names = read_table(path, reference)
        if reference.transpose:
            values, names = values.T, names[::-1]
        kept = [axis for axis in (0, 1) if len(axes) == 2 or values.shape[axis] > 1]
        if len(kept) > len(axes) or len(axes) > 2:
            raise ValueError(
                f"the table has shape {values.shape}, but the field needs ({', '.join(axes)}). "
                "Name a column."
            )
    kept = kept or [0][: len(axes)]
    shape = [values.shape[axis] for axis in kept]
    return values.reshape(shape), {
        place: own for place, axis in enumerate(kept) if (own := names[axis])
    }


def _aligned(values: np.ndarray, own: Names, axes: str, names: dict[str, list[str]]) -> np.ndarray:
    """Put rows and columns in the order that their names had where they were first seen."""
    for axis, labels in own.items():
        mine = list(map(folded, labels))
        fitting = [
            letter for letter in axes if set(map(folded, names.get(letter, []))) == set(mine)
        ]
        if fitting and axes[axis] not in fitting and not all(map(str.isdecimal, mine)):
            raise ValueError("the table's rows and columns seem swapped. Set transpose.")
        first = list(map(folded, names.setdefault(axes[axis], labels)))
        if first == mine or not set(first) & set(mine):
            continue
        if sorted(first) != sorted(mine) or len(set(mine)) < len(mine):
            both = set(first) & set(mine)
            odd = [name for name in (*labels, *names[axes[axis]]) if folded(name) not in both]
            cause = f"{plain(odd[0])!r} is in only one" if odd else "a name is repeated"
            raise ValueError(f"the names differ from those of an earlier field: {cause}.")
        places = {name: index for index, name in enumerate(mine)}
        values = np.take(values, [places[name] for name in first], axis)
    return values
