"""Sweeps of one parameter, in this process or on any executor."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from waveforms.arrays import Array
from waveforms.design import design_rotation
from waveforms.errors import InputError, RefusedError, TrapwaveError
from waveforms.files.text.csv_writer import write_csv
from waveforms.files.text.encodings import PathLike
from waveforms.progress import Progress, silent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Figures = Mapping[str, float]
Task = TypeVar("Task")
Result = TypeVar("Result")

MAX_POINTS = 100_000
# The name of each parameter of a design scan, and its argument of `design_rotation`.
DESIGN_PARAMETERS = {"lambda": "lambda_", "duration": "duration", "ratio": "ratio", "angle": "angle"}


@dataclass(frozen=True, eq=False)
class Scan:
    """The figures in `columns` at each of the `values` of a `parameter`.

    A point that failed has NaN in every column, and its reason in `failures` under its row number.
    `units` has the unit of the parameter and of each column, where there is one.
    """

    parameter: str
    values: Array
    columns: Mapping[str, Array]
    failures: Mapping[int, str]
    units: Mapping[str, str] = field(default_factory=dict)

    @property
    def solved(self) -> np.ndarray:
        return ~np.isin(np.arange(len(self.values)), list(self.failures))

    def to_csv(self, path: PathLike) -> None:
        """Write the parameter, the columns, and `solved` as 1 or 0."""
        names = [self.parameter, *self.columns, "solved"]
        header = [f"{name} [{self.units[name]}]" if name in self.units else name for name in names]
        write_csv(path, header, [self.values, *self.columns.values(), self.solved.astype(int)])

    def plot(self) -> Figure:
        """A Matplotlib figure of the columns."""
        from waveforms.report.scan_plot import plot_scan

        return plot_scan(self.parameter, self.values, self.columns, self.solved)


def sweep(
    evaluate: Callable[[float], Figures],
    parameter: str,
    values: Iterable[float],
    *,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Scan:
    """Call `evaluate` at each value. For an executor of other processes it must be picklable.

    A point that raises `InputError` or `RefusedError` becomes a marked row. If all do, the first is raised.
    """
    points = _checked_values(parameter, values)
    outcomes: dict[int, Figures | TrapwaveError] = {}
    stage = f"Scanning {parameter.replace('_', ' ')}"
    progress(stage, 0.0)
    for row, outcome in outcomes_of(partial(_attempt, evaluate), points.tolist(), executor):
        outcomes[row] = outcome
        progress(stage, len(outcomes) / len(points))
    failures = {
        row: outcome for row, outcome in sorted(outcomes.items()) if isinstance(outcome, TrapwaveError)
    }
    if len(failures) == len(points):
        raise failures[0]
    rows = [{} if isinstance(outcome, TrapwaveError) else outcome for _, outcome in sorted(outcomes.items())]
    names = dict.fromkeys(name for row in rows for name in row)
    columns = {name: np.array([row.get(name, math.nan) for row in rows]) for name in names}
    return Scan(parameter, points, columns, {row: str(error) for row, error in failures.items()})


def scan_design(
    parameter: str,
    values: Iterable[float],
    *,
    ratio: float | None = None,
    duration: float | None = None,
    angle: float | None = None,
    lambda_: float | None = None,
    root: int = 1,
    smoothness: int = 0,
    fixed_trace: bool = False,
    executor: Executor | None = None,
    progress: Progress = silent,
) -> Scan:
    """Design a rotation at each value of "lambda", "duration", "ratio" or "angle" (radians).

    The other arguments are those of `design_rotation`. Unless λ is scanned or given, each point is a
    perfect transfer. The columns are λ, b, the extremes of the curvature, and the time for which it repels.
    """
    if parameter not in DESIGN_PARAMETERS:
        raise InputError(
            f"A design has no parameter {parameter!r}. Scan one of {', '.join(DESIGN_PARAMETERS)}."
        )
    given = {"ratio": ratio, "duration": duration, "angle": angle, "lambda": lambda_}
    if given.pop(parameter) is not None:
        raise InputError(f"The {parameter} is both scanned and fixed. Leave out its fixed value.")
    for name in ("ratio", "duration"):
        if name != parameter and given[name] is None:
            raise InputError(f"A scan over {parameter} needs a fixed {name}. Add it.")
    fixed = {DESIGN_PARAMETERS[name]: value for name, value in given.items() if value is not None}
    evaluate = partial(
        _design_figures,
        fixed | {"root": root, "smoothness": smoothness, "fixed_trace": fixed_trace},
        parameter,
    )
    return sweep(evaluate, parameter, values, executor=executor, progress=progress)


def _design_figures(fixed: Mapping[str, Any], parameter: str, value: float) -> Figures:
    arguments: dict[str, Any] = {**fixed, DESIGN_PARAMETERS[parameter]: value}
    design = design_rotation(**arguments)
    figures = {
        "lambda": design.lambda_,
        "b": design.b,
        "min_curvature": design.curvature_range[0],
        "max_curvature": design.curvature_range[1],
        "repulsive_time": math.fsum(segment.end - segment.start for segment in design.repulsive_segments),
    }
    return {name: figure for name, figure in figures.items() if name != parameter and figure is not None}


def _checked_values(parameter: str, values: Iterable[float]) -> Array:
    try:
        points = np.fromiter(values, dtype=float)
    except (TypeError, ValueError):
        points = np.empty(0)
    if not 1 <= len(points) <= MAX_POINTS or not np.isfinite(points).all():
        raise InputError(f"The values of {parameter} to scan must be 1 to {MAX_POINTS} finite numbers.")
    return points


def _attempt(evaluate: Callable[[float], Figures], value: float) -> Figures | TrapwaveError:
    try:
        return evaluate(value)
    except (InputError, RefusedError) as error:
        # The record and the traceback would keep every array of the failed point alive.
        vars(error).pop("record", None)
        return error.with_traceback(None)


def outcomes_of(
    attempt: Callable[[Task], Result], values: Sequence[Task], executor: Executor | None
) -> Iterator[tuple[int, Result]]:
    """Each value's index and result, as they become ready."""
    if executor is None:
        yield from enumerate(map(attempt, values))
        return
    rows = {executor.submit(attempt, value): row for row, value in enumerate(values)}
    try:
        for future in as_completed(rows):
            yield rows[future], future.result()
    finally:
        # The executor is the caller's, so it stays open, but nothing of an interrupted scan stays queued.
        for future in rows:
            future.cancel()
