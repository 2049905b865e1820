"""Libraries that only some features need."""

import importlib
from typing import Any


def extra(module: str, name: str) -> Any:
    """Import a module, or say which extra of jaxgne brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ImportError(
            f"This needs {error.name}. Install jaxgne with the extra [{name}], as in: "
            f"pip install '.[{name}]'"
        ) from None
