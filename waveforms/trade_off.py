"""What more time buys: the tolerance budget against the extra time of a robust waveform."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Any

from waveforms.files.documents import Source
from waveforms.files.experiment_file import load_experiment
from waveforms.files.quantities import format_quantity, parse_quantity
from waveforms.pipeline import build
from waveforms.progress import Progress, silent
from waveforms.scan import Figures, Scan, sweep

_COLUMNS = ("tolerance_quanta", "total_error", "peak_voltage")


def scan_extra_time(
    experiment: Source,
    extra_times: Iterable[Any],
    *,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Scan:
    """Build the experiment with each `robust.extra_time`, given as text or pint quantities.

    The scan is in s.
    """
    seconds = [parse_quantity(time, "time") for time in extra_times]
    evaluate = partial(_figures, load_experiment(experiment).document)
    return sweep(evaluate, "extra_time", seconds, executor=executor, progress=progress)


def _figures(document: Mapping[str, Any], extra_time: float) -> Figures:
    summary = build(document, {"robust": {"extra_time": format_quantity(extra_time, "time")}}).summary
    return {name: summary[name] for name in _COLUMNS}
