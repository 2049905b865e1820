"""The games of ``sweep`` and ``compare``: of a random model, a function, or a model file."""

import argparse
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from .._base.names import plain
from .._base.words import Words, words_of
from .._io.contents import MODELS
from .._io.load import READERS, read
from . import variations
from .catalogue import NO_DEFAULT, look_up, parse_settings, settings_of
from .errors import UsageError
from .own_code import own_function


class Sampler(NamedTuple):
    function: Callable[..., Any]  # from a key to a game or a model
    title: str
    grid: dict[str, list[Any]]
    words: Words
    random: bool = True
    players: list[str] | None = None
    rows: list[str] | None = None  # of the shared constraints


def sampler(options: argparse.Namespace) -> Sampler:
    """The games that MODEL, --set, --grid and --spread describe."""
    if Path(options.model).suffix.lower() in READERS:
        return _of_model_file(options)
    if options.spread:
        raise UsageError("--spread needs a model file as MODEL. 'jaxgne init' writes one.")
    if ".py" in options.model:
        name, function, words = options.model, own_function(options.model), Words()
    elif Path(options.model).suffix:
        raise UsageError(f"a model file's name must end in one of {', '.join(READERS)}.")
    else:
        model = look_up("model", options.model, MODELS)
        name, function, words = model.__name__, model.random, words_of(model)
    defaults = settings_of(function)
    chosen, grid = _settings(options, defaults)
    settings = {
        k: v for k, v in (defaults | chosen).items() if k not in grid and v is not NO_DEFAULT
    }
    title = _title(name, settings | grid)
    return Sampler(functools.partial(function, **settings), title, grid, words)


def _of_model_file(options: argparse.Namespace) -> Sampler:
    contents = read(options.model)
    model = contents.model
    chosen, grid = _settings(options, variations.settings_of(model))
    spreads = variations.parse_spreads(model, options.spread)
    variations.check(model, chosen, grid)
    function = variations.sampler_of(model, chosen | spreads)
    title = _title(plain(contents.title, 1000), chosen | spreads | grid)
    return Sampler(
        function,
        title,
        grid,
        words_of(model),
        bool(spreads),
        contents.players,
        contents.common_entries,
    )


def _settings(
    options: argparse.Namespace, defaults: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    chosen = parse_settings("--set", defaults, options.set)
    grid = parse_settings("--grid", defaults, getattr(options, "grid", []))
    return {name: values[0] for name, values in chosen.items() if name not in grid}, grid


def _title(name: str, settings: dict[str, Any]) -> str:
    shown = " ".join(f"{key}={value}" for key, value in settings.items())
    return f"{name} ({shown})" if shown else name
