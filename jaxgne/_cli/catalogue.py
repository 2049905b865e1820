"""The command line's names for models, methods and their settings."""

import inspect
import re
from collections.abc import Sequence
from typing import Any

from .. import games, methods


class UsageError(Exception):
    """A mistake in the command, which is reported in one line."""


def _dashed(name: str) -> str:
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "-", name).lower()


MODELS = {_dashed(name): getattr(games, name) for name in games.__all__}
METHODS = {_dashed(name): getattr(methods, name) for name in methods.__all__}


def look_up(kind: str, name: str, table: dict[str, Any]) -> Any:
    """Find a name, whatever its case, dashes and underscores."""
    for known, value in table.items():
        if known.replace("-", "") == re.sub("[-_]", "", name).lower():
            return value
    raise UsageError(f"unknown {kind} {name!r}. Choose from: {', '.join(table)}.")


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
