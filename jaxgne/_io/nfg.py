"""Gambit's strategic-form files, in the payoff version and in the outcome version."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from .._base.names import plain
from .._base.pytree import Pytree, static
from .._game.finite import FiniteGame
from .contents import Contents
from .text import read_text

MOST_PAYOFFS = 2**24
MOST_PLAYERS = 24
_TOKEN = re.compile(r'"(?:[^"\\]|\\.)*+"|[^\s,{}"]+|[{}"]', re.S)
_DECIMAL_COMMA = re.compile(r"(?<![^\s}\"])[-+]?\d+,\d+(?:e[-+]?\d+)?(?![^\s}])", re.I)
_NUMBER = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)(?:/(\d+))?", re.I | re.A)


class StrategicForm(Pytree):
    """A finite game from a file. ``game().costs`` is the negative of its ``payoffs``."""

    payoffs: Any
    title: str = static()
    players: tuple[str, ...] = static()
    strategies: tuple[tuple[str, ...], ...] = static()

    def game(self) -> FiniteGame:
        return FiniteGame(-self.payoffs)


class _Tokens:
    def __init__(self, text: str) -> None:
        self.text, self.found = text, _TOKEN.finditer(text)
        self.current = next(self.found, None)

    def peek(self) -> str:
        return self.current[0] if self.current else ""

    def position(self) -> int:
        return self.current.start() if self.current else len(self.text)

    def fail(self, wanted: str) -> ValueError:
        line = self.text.count("\n", 0, self.position()) + 1
        found = f"found {plain(self.peek(), 30)!r}" if self.current else "the file ends"
        return ValueError(f"line {line}: expected {wanted}, but {found}.")

    def take(self) -> str:
        token, self.current = self.peek(), next(self.found, None)
        return token

    def expect(self, *choices: str) -> None:
        if self.peek().upper() not in choices:
            raise self.fail(" or ".join(choices))
        self.take()

    def name(self) -> str:
        if len(self.peek()) < 2 or self.peek()[0] != '"':
            raise self.fail("a name in quotes")
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def number(self, wanted: str) -> float:
        parts = _NUMBER.fullmatch(self.peek()) if len(self.peek()) < 400 else None
        below = float(parts[2] or 1) if parts else 0
        if not (parts and below and math.isfinite(value := float(parts[1]) / below)):
            raise self.fail(wanted)
        self.take()
        return value

    def numbers(self, count: int, wanted: str, braced: bool = False) -> list[float]:
        """Commas may part numbers, but not where one may as well be a decimal comma."""
        start = self.position()
        values = [self.number(wanted) for _ in range(count)]
        # In braces that must hold two numbers, "1,5" has only one reading.
        if not (braced and count == 2) and (
            found := _DECIMAL_COMMA.search(self.text, start, self.position())
        ):
            line = self.text.count("\n", 0, found.start()) + 1
            raise ValueError(
                f"line {line}: {plain(found[0], 30)!r} may be one payoff or two. "
                "Write a decimal point, or a space after the comma."
            )
        return values

    def count(self, wanted: str, least: int, most: float = math.inf) -> int:
        if not (re.fullmatch("[0-9]{1,400}", self.peek()) and least <= int(self.peek()) <= most):
            raise self.fail(wanted)
        return int(self.take())

    def braced(self, item: Any) -> list[Any]:
        self.expect("{")
        items = []
        while self.peek() != "}":
            items.append(item())
        self.take()
        return items


def read_nfg(path: Path) -> Contents:
    tokens = _Tokens(read_text(path))
    for choices in (["NFG"], ["1"], ["R", "D"]):
        tokens.expect(*choices)
    title, players = tokens.name(), tokens.braced(tokens.name)

    def strategies() -> Any:
        return (
            tokens.braced(tokens.name)
            if tokens.peek() == "{"
            else tokens.count("a number of strategies", 1)
        )

    listed = tokens.braced(strategies)
    sizes = [entry if isinstance(entry, int) else len(entry) for entry in listed]
    if not 1 <= len(players) <= MOST_PLAYERS:
        raise ValueError(
            f"the header has {len(players)} players; the limits are 1 and {MOST_PLAYERS}."
        )
    if len(sizes) != len(players) or 0 in sizes:
        raise ValueError(f"the header needs strategies for each of its {len(players)} players.")
    if (profiles := math.prod(sizes)) * len(players) > MOST_PAYOFFS:
        raise ValueError(
            f"the header declares about 10^{math.log10(profiles):.0f} profiles; "
            f"the limit is {MOST_PAYOFFS} payoffs in all."
        )
    if tokens.peek().startswith('"'):
        tokens.name()  # a comment
    rows = _payoffs(tokens, profiles, len(players))
    if tokens.peek():
        raise tokens.fail(f"the end of the file after {profiles} profiles")
    payoffs = rows.reshape(*sizes[::-1], len(players)).T  # player 1's strategy varies fastest
    names = [
        entry if isinstance(entry, list) else [str(k + 1) for k in range(entry)] for entry in listed
    ]
    return Contents(
        StrategicForm(payoffs, title, tuple(players), tuple(map(tuple, names))),
        title,
        players,
        names,
    )


def _payoffs(tokens: _Tokens, profiles: int, n_players: int) -> np.ndarray:
    if tokens.peek() != "{":
        wanted = f"one of {profiles * n_players} payoffs"
        return np.array(tokens.numbers(profiles * n_players, wanted))

    def outcome() -> list[float]:
        tokens.expect("{")
        tokens.name()
        payoffs = tokens.numbers(n_players, f"one of an outcome's {n_players} payoffs", braced=True)
        tokens.expect("}")
        return payoffs

    outcomes = np.array([[0.0] * n_players, *tokens.braced(outcome)])
    wanted = f"one of {profiles} outcome numbers from 0 to {len(outcomes) - 1}"
    return outcomes[[tokens.count(wanted, 0, len(outcomes) - 1) for _ in range(profiles)]]
