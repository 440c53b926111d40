"""The `trapwave` command. It reads options and prints results, and computes nothing itself.

A command imports the numerical libraries inside its function, so that `--help` stays quick.
"""

from __future__ import annotations

import io
import sys
from typing import Annotated

import typer

from waveforms.cli import calibration, commissioning
from waveforms.cli.console import Commands
from waveforms.cli.design import design
from waveforms.cli.init import init
from waveforms.cli.library import library, shim
from waveforms.cli.paper import paper
from waveforms.cli.run import check, run
from waveforms.cli.scan import scan
from waveforms.cli.schema import schema
from waveforms.cli.selftest import selftest
from waveforms.cli.simulate import simulate
from waveforms.cli.tune import tune
from waveforms.cli.upload import upload
from waveforms.cli.wells import wells
from waveforms.version import __version__

app = typer.Typer(
    name="trapwave",
    cls=Commands,
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.command()(run)
app.command()(wells)
app.command()(library)
app.command()(shim)
app.command()(upload)
app.command()(tune)
app.command()(selftest)
app.command()(check)
app.command()(init)
app.command()(design)
app.command()(scan)
app.command()(paper)
app.command()(schema)
app.command()(simulate)
calibration.app.command()(commissioning.plan)
calibration.app.command()(commissioning.fit)
calibration.app.command()(commissioning.rehearse)
app.add_typer(calibration.app, name="calibration")


def _print_version(asked: bool) -> None:
    if asked:
        print(f"trapwave {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Fast trap rotations and mode swaps, from the design to the waveform generator."""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        # A Windows code page lacks λ and Ω, and a symbol must not end a run.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    app()
