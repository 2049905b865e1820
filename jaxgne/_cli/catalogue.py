"""The command line's names for models, methods and their settings."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

from .. import games, methods


class UsageError(Exception):
    """A mistake in the command, which is reported in one line."""


def _dashed(name: str) -> str:
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=EV)", "-", name).lower()


MODELS = {_dashed(name): getattr(games, name) for name in games.__all__}
METHODS = {
    _dashed(name): method
    for name in sorted(methods.__all__, key=str.lower)
    if (method := getattr(methods, name)) is not methods.Method and not method._selects
}


def look_up(kind: str, name: str, table: dict[str, Any]) -> Any:
    """Find a name, whatever its case, dashes and underscores."""
    for known, value in table.items():
        if known.replace("-", "") == re.sub("[-_]", "", name).lower():
            return value
    raise UsageError(f"unknown {kind} {name!r}. Choose from: {', '.join(table)}.")


def parse_method(text: str, steps: str = "auto") -> Any:
    """A method from its name. A wrapper's may be followed by a colon and the name of another."""
    name, colon, inner = text.partition(":")
    kind = look_up("method", name, METHODS)
    if colon and "method" not in inspect.signature(kind).parameters:
        raise UsageError(f"{name} wraps no other method, so {text!r} cannot have a colon.")
    try:
        wrapped = [look_up("method", inner, METHODS)()] if colon else []
        return kind() if kind is methods.Auto else kind(*wrapped, steps=steps)
    except TypeError as error:
        raise UsageError(error) from None


def settings_of(model: Any) -> dict[str, Any]:
    """The arguments of a model's ``random``, with their defaults."""
    parameters = inspect.signature(model.random).parameters
    return {name: parameter.default for name, parameter in parameters.items() if name != "key"}


def parse_settings(model: Any, assignments: Sequence[str]) -> dict[str, Any]:
    defaults = settings_of(model)
    settings = dict(defaults)
    for assignment in assignments:
        name, equals, text = assignment.partition("=")
        if not equals or name not in defaults:
            raise UsageError(
                f"--set takes NAME=VALUE, not {assignment!r}. The names are: {', '.join(defaults)}."
            )
        kind = type(defaults[name])
        try:
            settings[name] = kind(text)
        except ValueError:
            wanted = "a whole number" if kind is int else "a number"
            raise UsageError(f"{name} must be {wanted}, not {text!r}.") from None
    return settings
