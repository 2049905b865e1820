"""Names that people type: finding them, and showing them safely."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any


def folded(name: str) -> str:
    """A name without its case, spaces, dashes and underscores."""
    return re.sub(r"[\s_-]", "", unicodedata.normalize("NFKC", name).casefold())


def dashed(name: str) -> str:
    """A class's name as the command line and files spell it."""
    return re.sub(r"(?<=[a-z]{3})(?=[A-Z])|(?<=EV)", "-", name).lower()


def plain(text: Any, most: int = 60) -> str:
    """Text on one short line, with nothing that a terminal would act on."""
    text = " ".join(str(text)[: 10 * most].split())
    text = "".join("?" if unicodedata.category(c).startswith("C") else c for c in text)
    return text if len(text) <= most else text[: most - 1] + "…"


def match(what: str, name: str, known: Iterable[str]) -> str:
    """The known name that is meant, or a ``ValueError`` that suggests one."""
    table = {folded(each): each for each in known}
    if folded(name) in table:
        return table[folded(name)]
    close = difflib.get_close_matches(folded(name[:100]), list(table)[:1000], n=1)
    hint = f" Did you mean {plain(table[close[0]])!r}?" if close else ""
    choices = plain(", ".join(table.values()), 400)
    raise ValueError(f"unknown {what} {plain(name)!r}.{hint} Choose from: {choices}.")
