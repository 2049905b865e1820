"""The ``jaxgne`` command. JAX is imported only once a subcommand is chosen."""

import argparse
import contextlib
import io
import os
import pkgutil
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

from .._base.names import plain
from .._base.versions import version
from .errors import UsageError

COMMANDS = {  # each with the function that declares its arguments
    "solve": ("solve:declare", "solve the game in a file"),
    "init": ("solve:declare_init", "write a model file to start from"),
    "sweep": ("sweep:declare", "solve many games of one model"),
    "compare": ("compare:declare", "run several methods on the same games"),
    "list": ("listing:declare", "name the models and methods"),
}


class _Parser(argparse.ArgumentParser):
    declaration: str | None = None  # of the arguments, which waits until they are needed

    def parse_known_args(self, *arguments: Any, **options: Any) -> Any:
        if self.declaration:
            pkgutil.resolve_name(f"{__name__}.{self.declaration}")(self)
            self.declaration = None
        return super().parse_known_args(*arguments, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message}. See '{self.prog} --help'.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxgne", description="Generalized Nash equilibria on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxgne {version('jaxgne')}")
    commands = parser.add_subparsers(required=True, metavar=f"{{{','.join(COMMANDS)}}}")
    for name, (declaration, purpose) in COMMANDS.items():
        commands.add_parser(name, help=purpose).declaration = declaration
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 0, or 1 if a game was not solved, or 2 for bad input."""
    try:
        options = _parser().parse_args(arguments)
        import jax

        from .._jax.cache import enable_cache

        if arguments is None:  # a program that calls this keeps its own settings
            with contextlib.suppress(OSError, RuntimeError):  # a command needs no home folder
                enable_cache()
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
