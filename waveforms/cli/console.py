"""What every command shares: exit statuses, JSON output, warnings and the progress bar."""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any

import typer

from waveforms.progress import Progress, silent

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]

_QUIET_SECONDS = 1.0


def print_json(content: Mapping[str, Any]) -> None:
    print(json.dumps(content, indent=2, allow_nan=False))


def warn(message: str) -> None:
    print(f"Warning: {message}", file=sys.stderr)


@contextmanager
def reporting_errors(as_json: bool = False) -> Iterator[None]:
    """Turn an expected error into a few lines on standard error and its exit status."""
    from calibrations.errors import CalibrationError, LimitError, UnreachableError, UnstableTrapError
    from hardware.errors import InstrumentError, RigError, UnplayableError
    from waveforms.errors import InputError, RefusedError

    def stop(status: int, verdict: str, message: str, /, **details: Any) -> typer.Exit:
        print(f"{verdict.capitalize()}: {message}", file=sys.stderr)
        if as_json:
            print_json({**details, "status": verdict, "message": message})
        return typer.Exit(status)

    try:
        yield
    except RefusedError as error:
        raise stop(1, "refused", str(error), **{**error.details, "reason": error.reason}) from None
    except (UnreachableError, LimitError, UnstableTrapError, UnplayableError) as error:
        raise stop(1, "refused", str(error)) from None
    except (InputError, CalibrationError, RigError) as error:
        raise stop(2, "error", str(error)) from None
    except InstrumentError as error:
        raise stop(3, "error", str(error)) from None


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """A bar on standard error, shown only on a terminal and only once the work has proved slow."""
    if not sys.stderr.isatty():
        yield silent
        return
    from rich.console import Console
    from rich.progress import Progress as Bar

    bar = Bar(console=Console(stderr=True), transient=True)
    task = bar.add_task("", total=1.0)
    began = time.monotonic()
    with ExitStack() as stack:

        def update(stage: str, fraction: float) -> None:
            bar.update(task, description=stage, completed=fraction)
            if not bar.live.is_started and time.monotonic() - began > _QUIET_SECONDS:
                stack.enter_context(bar)

        yield update
