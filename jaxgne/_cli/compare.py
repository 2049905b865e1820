"""``jaxgne compare``: several methods on the same games, at one accuracy."""

import argparse
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import plot
from .._analysis.compare import compare
from .._game.network import Network
from .._sweep.job import as_game
from .arguments import declare_games
from .catalogue import METHODS, parse_method
from .figures import declare_plot, figure
from .samplers import sampler

GAMES = 16


def declare(parser: argparse.ArgumentParser) -> None:
    declare_games(parser, games=GAMES, tol=1e-6, bounded="the relative error in x")
    add = parser.add_argument
    add(
        "--methods",
        default="auto,preconditioned-forb,forb,fbf",
        metavar="A,B,C",
        help=f"from: {', '.join(METHODS)}. A wrapper may name its method: relaxed:proximal-point",
    )
    add("--steps", choices=("auto", "theory"), default="auto", help="for all methods but auto")
    add("--network", choices=("ring", "complete", "random"), help="default: a coordinator")
    declare_plot(parser, "the errors against the time and the iterations")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    names = [name.strip() for name in options.methods.split(",")]
    methods = {name: parse_method(name, options.steps) for name in names}
    sample, key = sampler(options), jax.random.key(options.seed)
    n_games = options.games or (GAMES if sample.random else 1)
    draw = jax.vmap(lambda index: as_game(sample.function(jax.random.fold_in(key, index))))
    games = jax.jit(draw)(jnp.arange(n_games))
    network = None
    if options.network:
        first = jax.tree.map(lambda leaf: leaf[0], games)
        count, build = first._formulate(np.float64).n_players, getattr(Network, options.network)
        network = build(key, count) if options.network == "random" else build(count)

    limits: dict[str, Any] = {"tol": options.tol, "max_iter": options.max_iter}
    result = compare(games, methods, **limits, network=network, progress=sys.stderr.isatty())
    print(f"{sample.title}, {n_games} game{'s' * (n_games > 1)}, {network or 'a coordinator'}")
    print(result)
    if options.plot:
        with figure(options.plot, panels=2, title=sample.title) as axes:
            plot.comparison(result, ax=axes)
    return int(any(timing.solved < n_games for timing in result.values()))
