"""A user's own function, named as FILE.py:FUNCTION."""

import importlib.util
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .errors import UsageError


def own_function(text: str) -> Callable[..., Any]:
    """Run the user's file, and take a function from it."""
    location, _, name = text.rpartition(":")
    if not location.endswith(".py") or not name:
        raise UsageError(f"name your own function as FILE.py:FUNCTION, not {text!r}.")
    if not (path := Path(location)).is_file():
        raise UsageError(f"there is no file {location!r}.")
    spec = importlib.util.spec_from_file_location(f"_jaxgne_user_{path.stem}", path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.insert(0, str(path.resolve().parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == spec.origin
        ]
        place = f"{location}, line {lines[-1]}" if lines else location
        raise UsageError(f"{place}: {type(error).__name__}: {error}") from None
    if not callable(function := getattr(module, name, None)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == spec.name]
        raise UsageError(
            f"{location} has no function {name!r}. It has: {', '.join(own) or 'none'}."
        )
    return function
