"""Reading and writing files, with limits, and with errors that name the place."""

import codecs
import contextlib
import json
import os
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._base.names import plain

MOST_TEXT = 2**26  # bytes
MOST_BINARY = 2**30  # bytes, once unpacked
MOST_NUMBERS = 2**27  # in one array
MOST_NESTING = 32
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextlib.contextmanager
def at(place: Any) -> Iterator[None]:
    """Put a place before the message of any error in the input."""
    try:
        yield
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{plain(place, 200)}: {error}") from None
    except RecursionError:
        raise ValueError(f"{plain(place, 200)}: nested over {MOST_NESTING} deep.") from None


@contextlib.contextmanager
def library_reading(kind: str) -> Iterator[None]:
    """Damage makes libraries raise almost anything, or only warn. Their own future is no damage."""
    try:
        with warnings.catch_warnings(action="error"):
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)
            yield
    except Exception as error:
        raise ValueError(f"this cannot be read as a {kind} file: {plain(error, 200)}") from None


def check_unpacked(archive: zipfile.ZipFile, most: int) -> None:
    """The declared sizes can be trusted, since ``zipfile`` never reads beyond them."""
    if sum(member.file_size for member in archive.infolist()) > most:
        raise ValueError(f"the file unpacks to more than the limit of {most // 2**20} MiB.")


def read_bytes(path: Path, most: int) -> bytes:
    if not path.is_file():
        raise ValueError("this is not a file." if path.exists() else "there is no such file.")
    if (size := path.stat().st_size) > most:
        raise ValueError(f"the file has {size / 2**20:.0f} MiB; the limit is {most // 2**20} MiB.")
    if size == 0:
        raise ValueError("the file is empty.")
    return path.read_bytes()


def read_text(path: Path, encoding: str | None = None, most: int = MOST_TEXT) -> str:
    """The text, with plain line ends. The encoding is the marked one, UTF-8, or Windows-1252."""
    content = read_bytes(path, most)
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), encoding)
    if encoding is None and 4 * content[:200].count(0) > len(content[:200]):
        odd = content[1:200:2].count(0) > content[:200:2].count(0)
        encoding = "utf-16-le" if odd else "utf-16-be"
    try:
        text = content.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(f"there is no text encoding {plain(encoding)!r}.") from None
    except UnicodeDecodeError as error:
        if encoding is not None:
            raise ValueError(f"byte {error.start} is not valid {encoding}.") from None
        text = content.decode("cp1252", "replace")
        note = "is not UTF-8, so its names are read as Windows-1252. Its numbers are not affected"
        warnings.warn(f"{plain(path.name)} {note}.", stacklevel=2)
    if "\0" in text:
        raise ValueError("this is not a text file: it holds a zero byte.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def parse_json(text: str) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for name, value in pairs:
            if name in found:
                raise ValueError(f"{plain(name)!r} is given twice.")
            found[name] = value
        return found

    return json.loads(text, object_pairs_hook=unique)


def check_version(found: Any, newest: int) -> None:
    if isinstance(found, bool) or not isinstance(found, int | float) or found % 1 or found < 1:
        raise ValueError(f"version must be given, as the number {newest}.")
    if found > newest:
        raise ValueError(f"version {found} needs a newer jaxgne. This one reads up to {newest}.")


def as_numbers(value: Any, *, nan: bool = False) -> np.ndarray:
    """Nested lists as an array. JSON has no infinity, so "inf" and "-inf" stand for it."""
    words = ("inf", "+inf", "-inf", *(["nan"] if nan else []))

    def shape_of(entry: Any, place: tuple[int, ...]) -> tuple[int, ...]:
        where = f"entry {list(place)}" if place else "the value"
        if not isinstance(entry, list):
            if type(entry) in (int, float) or (isinstance(entry, str) and entry.lower() in words):
                return ()
            raise ValueError(f"{where} is {plain(repr(entry))}, which is not a number.")
        if len(place) >= MOST_NESTING:
            raise RecursionError
        if all(type(each) in (int, float) for each in entry):
            return (len(entry),)
        shapes = [shape_of(each, (*place, index)) for index, each in enumerate(entry)]
        for index, shape in enumerate(shapes):
            if shape != shapes[0]:
                raise ValueError(
                    f"entry {[*place, index]} has shape {shape}, but the first has {shapes[0]}."
                )
        return (len(entry), *shapes[0])

    shape_of(value, ())
    return np.array(value, float)


def as_lists(array: Any) -> Any:
    """The inverse of ``as_numbers``."""
    array = np.asarray(array)
    if np.isfinite(array).all():
        return array.tolist()
    return np.where(
        np.isfinite(array), array.astype(object), array.astype(str).astype(object)
    ).tolist()


def write_text(path: Any, text: str) -> None:
    """Replace a file whole, or not at all."""
    path = Path(path)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        partial.write_text(text, "utf-8", newline="")
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, f"Cannot write {path}: {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)
