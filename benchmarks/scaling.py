"""How time and memory grow with the length of a waveform. Each size runs in a process of its own."""

from __future__ import annotations

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import waveforms
from benchmarks.long_chip import move, on_long_chip, well
from benchmarks.rigs import butterworth, linear_experiment
from benchmarks.row import Row, duration
from benchmarks.traps import on_chip, transport
from hardware.playlist import Playlist
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.outputs.exports import write_exports
from waveforms.files.outputs.record import Record
from waveforms.model.secular import voltage_map
from waveforms.model.trap_model import TrapModel
from waveforms.progress import silent

# Time counts as linear if the cost of a sample grows by no more than this from one size to the next.
_LINEAR = 1.3


def rows() -> list[Row]:
    builds = [(length, *_isolated(_build, f"{length} us")) for length in (20, 200, 1000)]
    exports = [(count, *_isolated(_map_and_export, count)) for count in (100_000, 1_000_000)]
    return [
        _row("A whole build at 20 µs, 200 µs and 1 ms (50 MS/s, 27 channels)", builds, 1.0),
        _row("Mapping, checking limits and exporting 1e5 and 1e6 samples on 24 channels", exports, 1.5),
    ]


def distance_rows() -> list[Row]:
    builds = [(distance, *_isolated(_transport, distance)) for distance in (210, 700, 2100)]
    return [_row("A transport over 210, 700 and 2100 µm at 35 m/s, on 200 electrodes", builds, 2.0)]


def well_rows() -> list[Row]:
    (one, _), (ten, memory) = (_isolated(_carry_wells, count) for count in (1, 10))
    result, met = f"{ten / one:.1f} times as long; {memory / 1e9:.2f} GB", ten < 15 * one and memory < 2e9
    work = "Ten wells of two ions carried on 200 electrodes"
    return [
        Row(work, duration(ten), f"one such well: {duration(one)}", result, "at most 15; under 2 GB", met)
    ]


def _row(work: str, runs: list[tuple[float, float, float]], most_gigabytes: float) -> Row:
    sizes, seconds, memory = np.array(runs).T
    growth = seconds[1:] / seconds[:-1] / (sizes[1:] / sizes[:-1])
    result = (
        f"time per sample × {', '.join(f'{factor:.2f}' for factor in growth)}; {memory.max() / 1e9:.2f} GB"
    )
    met = growth.max() < _LINEAR and memory.max() < 1e9 * most_gigabytes
    return Row(
        work, ", ".join(map(duration, seconds)), "itself", result, f"linear; under {most_gigabytes:g} GB", met
    )


def _isolated(work: Callable[[Any], None], size: Any) -> tuple[float, float]:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(_measured, work, size).result()


def _measured(work: Callable[[Any], None], size: Any) -> tuple[float, float]:
    """Seconds, and the peak resident memory in bytes."""
    began = time.perf_counter()
    work(size)
    seconds = time.perf_counter() - began
    if peak := getattr(psutil.Process().memory_info(), "peak_wset", 0):
        return seconds, peak
    import resource

    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if psutil.MACOS else 1024)


def _build(length: str) -> None:
    waveforms.build(linear_experiment(length))


def _transport(distance: float) -> None:
    step, lines = transport(distance, 2.5, f"{distance / 35} us"), butterworth(6, 1300)
    waveforms.build(on_chip(step, ions=1, filters=lines, rate="33.333333333 MS/s", pairs=99))


def _carry_wells(count: int) -> None:
    start, end = (
        [well([2 * k + 1, 2 * k + 2], 280 * (k - count // 2) + shift, 0.9) for k in range(count)]
        for shift in (-70, 70)
    )
    waveforms.build(on_long_chip(2 * count, move(start, end, 40), pairs=99))


def _map_and_export(count: int) -> None:
    experiment = load_experiment(linear_experiment("20 us", electrodes=24))
    model, rig, unit = TrapModel.of(experiment), experiment.rig, 2 * np.pi * 700e3
    design, time = waveforms.design_rotation(12 / 7, 20.0), np.arange(count) / rig.sample_rate
    curvature = unit**2 * design.curvature(np.linspace(0, design.duration, count))
    volts = voltage_map(model, experiment.plane, tuple(model.calibration.origin)).solve(curvature, time=time)
    levels = model.levels(volts.min(axis=0), volts.max(axis=0))
    codes = np.column_stack([channel.codes(column) for channel, column in zip(levels, volts.T, strict=True)])
    playlist = Playlist(rig.sample_rate, rig.channels, levels, (codes,))
    volts = playlist.volts(0)
    model.wiring.check(volts, time)
    with tempfile.TemporaryDirectory() as folder:
        write_exports(Record(experiment, {}, time, curvature, (volts,)), playlist, Path(folder), silent)
