"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable

from .._io.contents import MODELS
from .._solve.request import DEFAULT_MAX_ITER


def declare_games(
    parser: argparse.ArgumentParser, games: int, tol: float, bounded: str = "the residual"
) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"a model file, FILE.py:FUNCTION, or: {', '.join(MODELS)}")
    add("--games", type=whole(1), metavar="N", help=f"how many (default {games}, if random)")
    add("--seed", type=whole(0), default=0, metavar="S", help="game i depends on S and i alone")
    add("--tol", type=positive, default=tol, metavar="T", help=f"{bounded} (default {tol:g})")
    add("--max-iter", type=whole(1), default=DEFAULT_MAX_ITER, metavar="K", help="for each game")
    declare_list(parser, "--set", "NAME=VALUE", "as n_firms=50; for a file, as slope_factor=2")
    declare_list(parser, "--spread", "FIELD=SHARE", "as slope=10%%: vary a file's field at random")


def declare_list(parser: argparse.ArgumentParser, flag: str, entry: str, meaning: str) -> None:
    parser.add_argument(flag, action="extend", nargs="+", default=[], metavar=entry, help=meaning)


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        try:
            if (value := float(text)).is_integer() and least <= value < 2**32:
                return int(value)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(
            f"must be a whole number from {least} to {2**32 - 1}, not {text!r}"
        )

    return parse


def positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
