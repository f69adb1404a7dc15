"""The ``isosketch`` command. It collects the subcommands, and turns errors into messages and exit codes."""

import atexit
import gc
import signal
import sys
import traceback
from typing import Annotated

import typer

from isosketch import __version__
from isosketch.cli import terminal
from isosketch.cli.commands import (
    certificates,
    demo,
    dimension,
    keys,
    project,
    projections,
    search,
    serve,
    status,
    transfer,
)
from isosketch.cli.options import option
from isosketch.errors import InvalidInput, IsosketchError, Retired, Unauthorized, VerificationFailed

# The service words its errors for HTTP. These say what to do on the command line.
_HINTS: dict[type[Exception], str] = {
    Unauthorized: "Give the key with --api-key, or in ISOSKETCH_API_KEY.",
    Retired: "The team that owns it can run `isosketch create` with the same spec.",
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"isosketch {__version__}")
        raise typer.Exit


@app.callback()
def root(
    _: Annotated[bool, option("Print the version and exit.", "--version", callback=_print_version)] = False,
) -> None:
    """Shrink vectors by random projection, get the same bytes everywhere, and certify the distortion."""


# --help lists the commands in this order.
for module in (serve, status, demo, projections, dimension, project, search, certificates, keys, transfer):
    app.add_typer(module.app)


def exit_code(error: Exception) -> int:
    """1: a check failed. 2: the input is wrong. 3: the service or the system refused or failed."""
    if isinstance(error, VerificationFailed):
        return 1
    return 2 if isinstance(error, InvalidInput) else 3


def main() -> None:
    # The collections that Python runs as it exits would add a fifth to the time of a short command.
    atexit.register(gc.freeze)
    try:
        app(prog_name="isosketch")
    except SystemExit as stop:
        # After `| head`, Typer exits with 1, which here means that a check failed.
        if isinstance(stop.__context__, BrokenPipeError):
            sys.exit(128 + signal.SIGPIPE)
        raise
    except (IsosketchError, OSError, MemoryError) as error:
        terminal.note(f"isosketch: {str(error) or type(error).__name__}")
        if hint := _HINTS.get(type(error)):
            terminal.note(hint)
        sys.exit(exit_code(error))
    except Exception as error:
        # Python would exit with 1, which here means that a check failed.
        traceback.print_exc()
        sys.exit(exit_code(error))
