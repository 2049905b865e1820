"""The ``jaxgne`` command."""

import argparse
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from typing import NoReturn

import jax

from .._base.names import plain
from .._io.contents import MODELS
from . import compare, solve, sweep
from .cache import keep_compiled_programs
from .catalogue import METHODS, UsageError, settings_of


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxgne", description="Generalized Nash equilibria on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxgne {version('jaxgne')}")
    commands = parser.add_subparsers(required=True, metavar="{solve,init,sweep,compare,list}")
    solve.declare(commands.add_parser("solve", help="solve the game in a file"))
    solve.declare_init(commands.add_parser("init", help="write a model file to start from"))
    sweep.declare(commands.add_parser("sweep", help="solve many random games of one model"))
    compare.declare(commands.add_parser("compare", help="run several methods on the same games"))
    commands.add_parser("list", help="name the models and methods").set_defaults(run=_list)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, or 1 if a game was not solved, or 2 for bad input."""
    try:
        options = _parser().parse_args(arguments)
        if arguments is None:  # a program that calls this keeps its own settings
            keep_compiled_programs()
            warnings.formatwarning = lambda message, *_, **__: f"jaxgne: {message}\n"
            if isinstance(sys.stdout, io.TextIOWrapper):
                sys.stdout.reconfigure(errors="replace")
        with jax.enable_x64(True):
            return options.run(options)
    except KeyboardInterrupt:
        print("jaxgne: interrupted.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (UsageError, ValueError, TypeError, ImportError, OSError) as error:
        if os.environ.get("JAXGNE_TRACEBACK"):
            raise
        bare = isinstance(error, OSError) and error.strerror and not error.filename
        print(f"jaxgne: {plain(error.args[1] if bare else error, 2000)}", file=sys.stderr)
        return 2
    except Exception:  # as from a user's own function; Python's code 1 would read as "unsolved"
        traceback.print_exc()
        return 2


def _list(_: argparse.Namespace) -> int:
    print("Models, with the settings that --set changes:")
    for name, model in MODELS.items():
        print(f"  {name:24}{' '.join(f'{k}={v}' for k, v in settings_of(model.random).items())}")
    print("Methods:")
    for name, method in METHODS.items():
        print(f"  {name:28}{(method.__doc__ or '').splitlines()[0]}")
    return 0
