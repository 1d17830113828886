"""The `freqtune` command: its subcommands, messages and exit status."""

import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from freqtune.cli.case import case
from freqtune.cli.compare import compare
from freqtune.cli.console import print_json, say
from freqtune.cli.export import export
from freqtune.cli.mismatch import mismatch
from freqtune.cli.plants import plants
from freqtune.cli.report import report
from freqtune.cli.simulate import simulate
from freqtune.cli.sweep import sweep
from freqtune.cli.tune import tune
from freqtune.cli.verify import verify
from freqtune.errors import FreqtuneError, FreqtuneWarning, InputError
from freqtune.version import __version__

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (tune, verify, simulate, compare, sweep, mismatch, report, export, case, plants):
    app.command(_command.__name__)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"freqtune {__version__}")
        raise typer.Exit


@app.callback()
def _freqtune(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """Checked PI/PID tuning for multivariable plants with time delays.

    Exit status: 0 done, 1 no valid design or an unstable loop, 2 bad input.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    os.environ.setdefault("MPLBACKEND", "Agg")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FreqtuneWarning)
        status, failure = _run(arguments)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        say(f"Warning: {message}")
    if failure:
        say(f"Error: {failure}")
        if "--json" in arguments:
            print_json({"error": failure})
    return status


def _run(arguments: list[str]) -> tuple[int, str]:
    try:
        app(arguments, prog_name="freqtune")
    except SystemExit as stop:
        return int(stop.code or 0), ""
    except FreqtuneError as error:
        return 2 if isinstance(error, InputError) else 1, str(error)
    except MemoryError:
        return 1, "The computer ran out of memory. Use fewer points or a smaller problem."
    except Exception as error:
        if os.environ.get("FREQTUNE_DEBUG"):
            raise
        return 1, (
            f"freqtune itself failed ({type(error).__name__}: {error}). Please report it; "
            "with FREQTUNE_DEBUG=1 set, the command shows where."
        )
    return 0, ""
