"""Which releases are running."""

import importlib.metadata


def version(package: str) -> str:
    """The version of a package, found without importing it."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:  # it runs from its source folder
        return "unknown"
