"""Putting the rows of one table in the order that their names have in another."""

import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator

from .._base.names import folded, plain
from .likeness import is_numbering
from .table import Names

ALIKE = 0.6  # difflib's usual cutoff, which "PAR" and "Paris" pass
MOST_COMPARED = 200  # names, since each is compared with each
MOST_LISTS = 8  # of the lists that may name one axis
_REMEDY = "Spell them alike, or set by_position to true."


def order(own: Names, known: Names) -> list[int] | None:
    """Where each known name is among one's own, or ``None`` if the names say nothing of that."""
    pairs = list(itertools.product(own[:MOST_LISTS], known[:MOST_LISTS]))
    for mine, theirs in pairs:
        if (found := _matched(mine, theirs)) is not None:
            return found
    for mine, theirs in pairs[:1]:
        _check_no_strays(mine, theirs)
    for mine, theirs in pairs:
        if len(mine) == len(theirs) and (pair := _crossed(mine, theirs)):
            raise ValueError(
                f"{plain(pair[0])!r} resembles {plain(pair[1])!r} of an earlier field, "
                f"but has another position. {_REMEDY}"
            )
    return None


def same_names(own: Names, known: Names) -> bool:
    """Whether the likeliest names are the same, in any order, and more than a numbering."""
    if not (own and known) or _are_numbers(own[0]):
        return False
    return _matched(own[0], known[0]) is not None


def _words(name: str) -> list[str]:
    """The words and numbers of a name, without case, accents, or a unit in brackets."""
    name = re.sub(r"(?<=.)[(\[][^(\[]*[)\]]$", "", name)
    letters = unicodedata.normalize("NFKD", name.casefold())
    return re.findall(r"[^\W\d_]+|\d+", "".join(c for c in letters if not unicodedata.combining(c)))


def _cores(names: list[str]) -> list[str]:
    """The names without the words that all of them have, such as "price" or "MW"."""
    words = list(map(_words, names))
    shared = set(words[0]).intersection(*words)
    return [" ".join(word for word in each if word not in shared) for each in words]


def _spellings(names: list[str]) -> Iterator[list[str]]:
    """The names, with ever less of their dress. Numbers alone are too little to match by."""
    yield list(map(folded, names))
    for keys in ([" ".join(_words(name)) for name in names], _cores(names)):
        yield [] if _are_numbers(keys) else keys


def _are_numbers(names: list[str]) -> bool:
    return all(re.fullmatch(r"[\d ]+", name) for name in names)


def _matched(mine: list[str], theirs: list[str]) -> list[int] | None:
    for keys, wanted in zip(_spellings(mine), _spellings(theirs), strict=True):
        places = {key: index for index, key in enumerate(keys)}
        if len(places) == len(mine) == len(theirs) and set(places) == set(wanted):
            return [places[key] for key in wanted]
    return None


def _check_no_strays(mine: list[str], theirs: list[str]) -> None:
    """Lists that have some names in common must have all, unless they only number the rows."""
    own, first = list(map(folded, mine)), list(map(folded, theirs))
    if _are_numbers(own + first) and (is_numbering(own) or is_numbering(first)):
        return
    if own != first and (both := set(own) & set(first)):
        odd = [name for name in (*mine, *theirs) if folded(name) not in both]
        cause = f"{plain(odd[0])!r} is in only one" if odd else "a name is repeated"
        raise ValueError(f"the names differ from those of an earlier field: {cause}. {_REMEDY}")


def _crossed(mine: list[str], theirs: list[str]) -> tuple[str, str] | None:
    """A name that is more like one at another position than like the one at its own."""
    own, first = _cores(mine), _cores(theirs)
    if _are_numbers(own) and _are_numbers(first):  # numberings may start anywhere
        ranks = [
            sorted(range(len(keys)), key=lambda i: [(len(n), n) for n in keys[i].split()])
            for keys in (own, first)
        ]
        crossed = [(mine[i], theirs[j]) for i, j in zip(*ranks, strict=True) if i != j]
        return crossed[0] if crossed and set(own) & set(first) else None
    for index, key in enumerate(own[:MOST_COMPARED]):
        scores = [_likeness(key, other) for other in first[:MOST_COMPARED]]
        if (best := max(scores)) >= ALIKE and scores[index] < best:
            return mine[index], theirs[scores.index(best)]
    return None


def _likeness(one: str, other: str) -> float:
    if not (one and other) or _are_numbers([one]) or _are_numbers([other]):
        return 0
    words = set(one.split()), set(other.split())
    if (
        one.startswith(other)
        or other.startswith(one)
        or words[0] <= words[1]
        or words[1] <= words[0]
    ):
        return 1 if one == other else (1 + ALIKE) / 2
    return difflib.SequenceMatcher(None, one[:60], other[:60]).ratio()
