"""The `qotac` command, with one module for each subcommand.

Each module parses arguments, calls the package and prints. It imports the package's other modules
only when it runs, so that `qotac --help` starts at once.
"""

import logging
import os
import sys

import typer

from ..errors import InputError, RadioError
from ..runs.interrupt import terminate_as_interrupt
from . import (
    beacon,
    bench,
    convert,
    doctor,
    fit,
    follow,
    init,
    inspect,
    join,
    plan,
    receive,
    rehearse,
    replay,
    reproduce,
    simulate,
    sweep,
    transmit,
)
from .console import StderrHandler, allow_any_encoding, say

app = typer.Typer(
    help="Compute two functions of many devices' readings over the air.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for module in (
    init,
    simulate,
    transmit,
    replay,
    receive,
    inspect,
    convert,
    bench,
    join,
    beacon,
    follow,
    rehearse,
    doctor,
    plan,
    fit,
    sweep,
    reproduce,
):
    app.command(module.__name__.rpartition(".")[2])(module.command)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"qotac-phy {version('qotac-phy')}")
        raise typer.Exit


@app.callback()
def _options(
    version: bool = typer.Option(
        False, "--version", callback=_print_version, help="Show the version."
    ),
) -> None:
    pass


def main(arguments: list[str] | None = None) -> None:
    """Run the command, and exit with its status.

    The status is 0 on success, 1 if nothing usable was received or a radio failed, 2 for bad
    input, and 130 if the command was interrupted.
    """
    # The matrices are small, and BLAS threads would only take cores from the radios.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    allow_any_encoding()
    log, handler = logging.getLogger("qotac_phy"), StderrHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with terminate_as_interrupt():
            app(arguments, prog_name="qotac")
    except (InputError, RadioError) as error:
        say(f"error: {error}")
        sys.exit(2 if isinstance(error, InputError) else 1)
    except OSError as error:
        say(f"error: {error.filename or 'writing'}: {error.strerror or error}")
        sys.exit(2)
    finally:
        log.removeHandler(handler)
