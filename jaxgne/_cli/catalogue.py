"""The command line's names for models, methods and their settings."""

import contextlib
import inspect
from collections.abc import Sequence
from typing import Any

from .. import methods
from .._base.names import dashed, match
from .errors import UsageError

NO_DEFAULT = inspect.Parameter.empty

METHODS = {
    dashed(name): method
    for name in sorted(methods.__all__, key=str.lower)
    if (method := getattr(methods, name)) is not methods.Method
    and not getattr(method, "_selects", False)
}


def look_up(kind: str, name: str, table: dict[str, Any]) -> Any:
    return table[match(kind, name, table)]


def parse_method(text: str, steps: str = "auto") -> Any:
    """A method from its name. A wrapper's may be followed by a colon and the name of another."""
    name, colon, inner = text.partition(":")
    kind = look_up("method", name, METHODS)
    if colon and "method" not in inspect.signature(kind).parameters:
        raise UsageError(f"{name} wraps no other method, so {text!r} cannot have a colon.")
    try:
        wrapped = [look_up("method", inner, METHODS)()] if colon else []
        return (
            kind() if kind in (methods.Auto, methods.InteriorPoint) else kind(*wrapped, steps=steps)
        )
    except TypeError as error:
        raise UsageError(error) from None


def settings_of(sample: Any) -> dict[str, Any]:
    """The arguments that follow a sampler's key, with their defaults."""
    parameters = list(inspect.signature(sample).parameters.values())[1:]
    return {
        p.name: p.default for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)
    }


def parse_settings(
    flag: str, defaults: dict[str, Any], assignments: Sequence[str]
) -> dict[str, list[Any]]:
    """The values for each name, typed like its default. Only a grid has several."""
    settings = {}
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or not defaults:
            names = ", ".join(defaults) or "none"
            raise UsageError(f"{flag} takes NAME=VALUE, not {assignment!r}. The names: {names}.")
        name = match("setting", name, defaults)
        texts = text.split(",") if flag == "--grid" else [text]
        settings[name] = [_parsed(name, each.strip(), type(defaults[name])) for each in texts]
    return settings


def _parsed(name: str, text: str, kind: type) -> Any:
    if kind is bool:
        if text.lower() not in ("true", "false"):
            raise UsageError(f"{name} must be true or false, not {text!r}.")
        return text.lower() == "true"
    parsers: dict[type, list[Any]] = {int: [int, _number], float: [float], str: [str]}
    for parse in parsers.get(kind, [int, float, str]):
        with contextlib.suppress(ValueError):
            return parse(text)
    raise UsageError(f"{name} must be a number, not {text!r}.")


def _number(text: str) -> int | float:
    """For a default such as 5, which may be a count or a real number."""
    return int(value) if (value := float(text)).is_integer() else value
