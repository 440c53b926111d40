"""`trapwave scan`: a design's figures over a range of one parameter."""

from __future__ import annotations

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from waveforms.cli.console import progress_bar, reporting_errors, warn
from waveforms.cli.design import (
    RATIO_HELP,
    AngleOption,
    DurationOption,
    LambdaOption,
    RootOption,
    SmoothnessOption,
    parse_angle,
)
from waveforms.errors import InputError

if TYPE_CHECKING:
    from concurrent.futures import Executor
    from contextlib import AbstractContextManager

    from waveforms.dynamics.ideal import Array
    from waveforms.scan import Scan

# Windows allows a process pool no more.
_MAX_JOBS = 61


def scan(
    parameter: Annotated[str, typer.Argument(help="lambda, duration, ratio or angle.")],
    first: Annotated[str, typer.Option("--from", metavar="A", help="The first value; an angle has a unit.")],
    last: Annotated[str, typer.Option("--to", metavar="B", help="The last value.")],
    points: Annotated[int, typer.Option(metavar="N", help="How many values.")] = 101,
    log: Annotated[bool, typer.Option("--log", help="Space the values by equal factors.")] = False,
    ratio: Annotated[float | None, typer.Option(metavar="W2", help=RATIO_HELP)] = None,
    duration: DurationOption = None,
    angle: AngleOption = None,
    lambda_: LambdaOption = None,
    root: RootOption = None,
    smoothness: SmoothnessOption = None,
    jobs: Annotated[int, typer.Option(metavar="N", help="How many processes to use.")] = 1,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where scan.csv and scan.png go.")] = Path("scan"),
) -> None:
    """Sweep one parameter of a rotation, in units of w1, to a CSV and a plot."""
    with reporting_errors():
        from waveforms.files.writing import staged_directory
        from waveforms.scan import scan_design

        values = _values(parameter, first, last, points, log)
        # The folder comes first, so that a long scan is not lost for want of a place to write.
        with staged_directory(out) as folder, _executor(jobs) as executor, progress_bar() as progress:
            result = scan_design(
                parameter,
                values,
                ratio=ratio,
                duration=duration,
                angle=None if angle is None else parse_angle(angle),
                lambda_=lambda_,
                root=1 if root is None else root,
                smoothness=smoothness or 0,
                executor=executor,
                progress=progress,
            )
            result.to_csv(folder / "scan.csv")
            result.plot().savefig(folder / "scan.png", dpi=130)
    _report(result, out)


def _values(parameter: str, first: str, last: str, points: int, log: bool) -> Array:
    import numpy as np

    from waveforms.design.arguments import require_count
    from waveforms.scan import MAX_POINTS

    ends = _parse_end(parameter, first, "--from"), _parse_end(parameter, last, "--to")
    require_count("number of --points", points, 2, MAX_POINTS)
    if log and min(ends) <= 0:
        raise InputError("--log needs --from and --to above 0. Change them, or leave --log out.")
    return np.geomspace(*ends, points) if log else np.linspace(*ends, points)


def _parse_end(parameter: str, text: str, option: str) -> float:
    from waveforms.files.numbers import parse_number

    if parameter == "angle":
        return parse_angle(text, option)
    try:
        return parse_number(text)
    except InputError as error:
        raise InputError(f"{option}: {error}") from None


def _executor(jobs: int) -> AbstractContextManager[Executor | None]:
    from concurrent.futures import ProcessPoolExecutor
    from multiprocessing import get_context

    from waveforms.design.arguments import require_count

    if require_count("number of --jobs", jobs, 1, _MAX_JOBS) == 1:
        return nullcontext()
    return ProcessPoolExecutor(jobs, mp_context=get_context("spawn"))


def _report(result: Scan, out: Path) -> None:
    if result.failures:
        row, reason = next(iter(result.failures.items()))
        warn(
            f"{len(result.failures)} points have no result, and are marked solved = 0. "
            f"The first is at {result.parameter} = {result.values[row]:g}: {reason}"
        )
    print(f"Wrote {len(result.values)} points to {out / 'scan.csv'} and {out / 'scan.png'}")
