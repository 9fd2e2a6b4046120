"""Assembles the commands, and turns failures into messages and exit statuses."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Callable
from importlib.metadata import EntryPoint, entry_points

import typer

import chirpline
from chirpline.core.errors import InputError, RunError

COMMAND_GROUP = "chirpline.commands"
FRAMEWORK_COMMANDS = (
    "run", "control", "plan", "compare", "plugins", "top", "bench", "keys", "batch", "pulsars",
)  # fmt: skip
EXIT_FAILURE, EXIT_BAD_INPUT = 1, 2


def main() -> None:
    logging.basicConfig(format="warning: %(message)s", level=logging.WARNING)
    atexit.register(gc.freeze)  # spares the interpreter a last walk over all that numba has made
    try:
        _application(sys.argv[1:2])(prog_name="chirpline")
    except InputError as error:
        _fail(str(error), EXIT_BAD_INPUT)
    except RunError as error:
        _fail(str(error), EXIT_FAILURE)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), EXIT_FAILURE)
    except Exception as error:
        if os.environ.get("CHIRPLINE_DEBUG"):
            raise
        _fail(f"{type(error).__name__}: {error}. CHIRPLINE_DEBUG=1 shows where.", EXIT_FAILURE)


def _application(first_word: list[str]) -> typer.Typer:
    application = typer.Typer(
        no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    application.callback()(_options)
    own = [EntryPoint(name, f"chirpline.cli.{name}:{name}", COMMAND_GROUP) for name in FRAMEWORK_COMMANDS]
    entries = {entry.name: entry for entry in (*entry_points(group=COMMAND_GROUP), *own)}
    for name in [word for word in first_word if word in entries] or sorted(entries):
        application.command(name)(_load(entries[name]))
    return application


def _options(version: bool = typer.Option(False, "--version", callback=lambda on: _version(on))) -> None:
    """Search antenna voltages for dispersed pulses."""


def _version(asked: bool) -> None:
    if asked:
        print(f"chirpline {chirpline.__version__}")
        raise typer.Exit


def _load(entry: EntryPoint) -> Callable[..., None]:
    """A command, or one that says why it failed to load: the others must still work."""
    try:
        return entry.load()
    except Exception as error:
        reason = f"{entry.value} failed to load: {type(error).__name__}: {error}"

    def broken() -> None:
        raise RunError(reason)

    broken.__doc__ = reason
    return broken


def _fail(message: str, status: int) -> None:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
