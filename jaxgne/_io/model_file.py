"""A TOML or JSON file that names a model and gives its fields."""

import dataclasses
import re
import tomllib
from pathlib import Path
from typing import Any

from .._base.names import folded, match, plain
from .contents import MODELS, Contents, build, by_known_name
from .reference import Reference
from .table_fields import TableField, from_tables
from .text import MOST_NESTING, as_numbers, at, check_version, parse_json, read_text

VERSION = 1
MOST_TOML = 2**23  # bytes; larger data belongs in CSV files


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
    sizes: dict[str, int] = {}
    if (players := top.get("players")) is not None:
        if not (isinstance(players, list) and all(isinstance(name, str) for name in players)):
            raise ValueError("players must be a list of names.")
        sizes["N"] = len(players)
    fields, tables = {}, []
    for name, value in given.items():
        with at(f"fields.{name}"):
            if name not in kind._axes:
                fields[name] = _setting(name, value)
            elif isinstance(value, dict):
                tables.append(TableField(name, kind._axes[name], _reference(value), path.parent))
            else:
                fields[name] = as_numbers(value)
                sizes |= dict(zip(kind._axes[name], fields[name].shape, strict=False))
    tabled, names, readings = from_tables(tables, sizes, players)
    model = build(kind, fields | tabled)
    count = len(model.sizes) if hasattr(model, "sizes") else model._size("N")
    if players is not None and len(players) != count:
        raise ValueError(f"players has {len(players)} names, but the game has {count}.")
    entries, title = [names["M"]] * count if "M" in names else None, top.get("title", kind.__name__)
    sources = tuple(table.path for table in tables)
    return Contents(model, str(title), names.get("N"), entries, sources, readings)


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
