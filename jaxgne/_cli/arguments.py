"""Options that several commands share."""

import argparse
import math
from collections.abc import Callable
from typing import Any

import jax

from .._solve.request import DEFAULT_MAX_ITER
from .catalogue import MODELS, UsageError, look_up, parse_settings


def declare_games(parser: argparse.ArgumentParser, games: int, tol: float) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"one of: {', '.join(MODELS)}")
    add("--games", type=whole(1), default=games, metavar="N", help=f"how many (default {games})")
    add("--seed", type=whole(0), default=0, metavar="S", help="game i depends on S and i alone")
    add("--tol", type=positive, default=tol, metavar="T", help=f"the residual (default {tol:g})")
    add("--max-iter", type=whole(1), default=DEFAULT_MAX_ITER, metavar="K", help="for each game")
    add("--set", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="as n_firms=50")


def sampler(options: argparse.Namespace) -> tuple[Callable[[Any], Any], str]:
    """The function from a key to a game, and a description of it."""
    model = look_up("model", options.model, MODELS)
    settings = parse_settings(model, options.set)

    def sample(key: Any) -> Any:
        return model.random(key, **settings).game()

    try:
        jax.eval_shape(sample, jax.random.key(0))
    except (TypeError, ValueError) as error:
        raise UsageError(error) from None
    described = " ".join(f"{name}={value}" for name, value in settings.items())
    return sample, f"{model.__name__} ({described})"


def whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**32):
            raise argparse.ArgumentTypeError(
                f"must be a whole number from {least} to {2**32 - 1}, not {text!r}"
            )
        return int(text)

    return parse


def positive(text: str) -> float:
    try:
        if 0 < (value := float(text)) < math.inf:
            return value
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"must be a positive number, not {text!r}")
