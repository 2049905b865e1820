"""Options that several commands share."""

import argparse
import functools
import importlib.util
import math
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .._io.contents import MODELS
from .._solve.request import DEFAULT_MAX_ITER
from .catalogue import NO_DEFAULT, UsageError, look_up, parse_settings, settings_of


def declare_games(parser: argparse.ArgumentParser, games: int, tol: float) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help=f"FILE.py:FUNCTION, or one of: {', '.join(MODELS)}")
    add("--games", type=whole(1), default=games, metavar="N", help=f"how many (default {games})")
    add("--seed", type=whole(0), default=0, metavar="S", help="game i depends on S and i alone")
    add("--tol", type=positive, default=tol, metavar="T", help=f"the residual (default {tol:g})")
    add("--max-iter", type=whole(1), default=DEFAULT_MAX_ITER, metavar="K", help="for each game")
    add("--set", action="extend", nargs="+", default=[], metavar="NAME=VALUE", help="as n_firms=50")


class Sampler(NamedTuple):
    function: Callable[..., Any]  # from a key to a game or a model
    title: str
    grid: dict[str, list[Any]]


def sampler(options: argparse.Namespace) -> Sampler:
    """The random games that MODEL, --set and --grid describe."""
    if ".py" in options.model:
        name, function = options.model, _from_file(options.model)
    else:
        model = look_up("model", options.model, MODELS)
        name, function = model.__name__, model.random
    defaults = settings_of(function)
    chosen = {
        key: values[0] for key, values in parse_settings("--set", defaults, options.set).items()
    }
    grid = parse_settings("--grid", defaults, getattr(options, "grid", []))
    settings = {
        k: v for k, v in (defaults | chosen).items() if k not in grid and v is not NO_DEFAULT
    }
    shown = [f"{key}={value}" for key, value in (settings | grid).items()]
    return Sampler(functools.partial(function, **settings), f"{name} ({' '.join(shown)})", grid)


def _from_file(text: str) -> Callable[..., Any]:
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
