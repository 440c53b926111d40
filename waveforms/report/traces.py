"""What the plots show of a record, all on one time axis: the waveform's, or the design's if there is none."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from calibrations.bounded import fit_levels, range_refusal
from calibrations.errors import LimitError, UnreachableError, UnstableTrapError
from calibrations.secular import secular_curvature
from calibrations.taylor import CURVATURE
from calibrations.voltage_map import VoltageMap
from calibrations.wiring import half_width
from hardware.response import electrode_voltages
from hardware.rig import Rig
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.files.outputs.record import Record
from waveforms.model.dynamics import Dynamics
from waveforms.model.escape import Escape, escape, region_around
from waveforms.model.excitation import Excitation, excitation
from waveforms.model.layout import Layout
from waveforms.model.motion import Motion
from waveforms.model.path import Path
from waveforms.model.secular import voltage_map
from waveforms.model.trap_model import TrapModel
from waveforms.report.timeline import Timeline
from waveforms.synthesis.planning.protocol import first_layout, model_of, untimed_parts
from waveforms.synthesis.planning.trajectory import Trajectory

_SETTLED = 2e-3
_LEAST_POINTS = 1000
_EXCITATION_POINTS = 120
_PATH_POINTS = 1500


class Curve(NamedTuple):
    """`values` (n, ...) at `time` (n,), in s."""

    time: Array
    values: Array

    def at(self, times: Array) -> Array:
        """On straight lines between the points, and constant beyond them."""
        place = np.interp(times, self.time, np.arange(len(self.time)))
        before = place.astype(int)
        low, high = self.values[before], self.values.take(before + 1, axis=0, mode="clip")
        return low + ((place - before) * (high - low).T).T


@dataclass(frozen=True, eq=False)
class Traces:
    """Each is computed when first used, and is None if the build was refused before it could exist.

    A curvature is in rad²/s², along the two axes of the plane and then the third.
    """

    record: Record

    @cached_property
    def model(self) -> TrapModel:
        try:
            return model_of(self.record.experiment)
        except (InputError, RefusedError):
            return TrapModel.of(self.record.experiment)

    @cached_property
    def timeline(self) -> Timeline:
        record = self.record
        if not record.parts:
            return Timeline.of(record.design_time, record.design_curvature, record.design_time[-1])
        period, count = self.model.period, len(self._volts)
        settling = math.ceil(min(self.model.settling_time(_SETTLED) / period, 3 * count)) + 1
        end = period * (count + self._tail(settling) + 2)
        return Timeline.of(record.time, self._volts, end, period * settling)

    @property
    def triggers(self) -> Array:
        """When each part after the first starts, if they follow one another at once."""
        return self.model.period * np.cumsum([len(part) for part in self.record.parts[:-1]], dtype=float)

    @cached_property
    def channels(self) -> Curve | None:
        """The channel voltages as they are played, or else as the design would need them."""
        if not self.record.parts:
            return self._needed
        time, volts = self._shown(self.record.time, self._volts)
        return Curve(np.append(time, self.timeline.end), np.concatenate([volts, volts[-1:]]))

    @cached_property
    def electrodes(self) -> Curve | None:
        """What arrives behind the filters, between the samples too where those are few."""
        rig = self._rig
        if not self.record.parts:
            return self.channels and Curve(self.channels.time, rig.line_inputs(self.channels.values))
        stretches = np.rint(self.timeline.stretches * rig.sample_rate).astype(int)
        finer = math.ceil(_LEAST_POINTS / np.diff(stretches).sum())
        rig = replace(rig, sample_rate=finer * rig.sample_rate)
        # The lines have settled in a rest, so each stretch can be filtered on its own.
        steps = [np.arange(finer * start, finer * stop + 1) for start, stop in stretches]
        arriving = [
            electrode_voltages(rig, self._volts.take(stretch // finer, 0, mode="clip")) for stretch in steps
        ]
        return Curve(np.concatenate(steps) / rig.sample_rate, np.concatenate(arriving))

    @cached_property
    def made(self) -> Curve | None:
        """The secular curvature (n, 3, 3) that the electrodes make: at the first ion if it travels."""
        if not self.record.parts or self.electrodes is None:
            return None
        if self.travels:
            path = self.path
            return Curve(path.time, self._plane_first(path.trap_curvature[:, 0])) if path else None
        static, rf = self.terms(self.electrodes.values, self.null)
        curvature = secular_curvature(static[..., CURVATURE], rf[CURVATURE], self.model.drive)
        return Curve(self.electrodes.time, self._plane_first(curvature))

    def terms(self, volts: Array, places: Array) -> tuple[Array, Array]:
        """The static terms (n, 9) and the RF's, for the first ion, at the electrode `volts` (n, lines)."""
        terms = self.record.experiment.ion.charge_to_mass * self.model.cells.at(places)
        return np.einsum("...e,...et->...t", volts, terms[..., :-2, :]) + terms[..., -2, :], terms[..., -1, :]

    @property
    def travels(self) -> bool:
        """Whether the wells are laid out along the trap's axis, and not one well that stays at its null."""
        return self._whole is None or not self._whole.is_exact

    @property
    def turns(self) -> bool:
        """Whether any step turns or reshapes a well where it is."""
        return (
            self._whole is not None
            and len(self._whole.moves[0].start.wells) == 1
            and any(move.turn and not move.held for move in self._whole.moves)
        )

    @cached_property
    def null(self) -> Array:
        """The RF null (3,) of the first well."""
        return np.array(first_layout(self.record.experiment, self.model).wells[0].null)

    @cached_property
    def motion(self) -> Motion | None:
        """Through all parts at once, at one RF phase. None if an ion is lost."""
        if not self.record.parts or self.record.summary.get("reason") == "unstable":
            return None
        try:
            return Motion(
                Dynamics(self.model, np.zeros(1), region=self._region), self._volts, self._traps, tracked=2
            )
        except UnstableTrapError:
            return None

    @cached_property
    def path(self) -> Path | None:
        """None also if an ion is lost."""
        if self.motion is None:
            return None
        stop = min(math.ceil(self.timeline.end / self.model.step) + 1, self.motion.length)
        followed = sum(
            max(min(block.stop, stop) - block.start, 0) for block in self.motion.blocks if not block.hold
        )
        return Path.of(self.motion, followed // _PATH_POINTS + 1, stop=stop)

    @cached_property
    def escape(self) -> Escape | None:
        """Only if an ion is lost on the way."""
        if not self.record.parts or self.motion or not self._whole:
            return None
        return escape(self.model, self._volts, self._traps, self._region)

    @cached_property
    def _region(self) -> Array:
        assert self._whole
        layouts = [self._traps[0], *(move.end for move in self._whole.moves)]
        ways = [passage.way.knots for move in self._whole.moves for passage in move.passages]
        return region_around(
            self.model, np.vstack([*ways, *(layout.positions(self.model.ions) for layout in layouts)])
        )

    @cached_property
    def frequencies(self) -> Curve | None:
        """Of all modes (n, 3 × ions) in Hz, slowest first. One that is unstable is negative."""
        if self.path is None:
            return None
        squares = np.linalg.eigvalsh(self.path.curvature)
        return Curve(self.path.time, np.sign(squares) * np.sqrt(np.abs(squares)) / (2 * np.pi))

    @cached_property
    def _traps(self) -> tuple[Layout, Layout]:
        assert self._whole
        return self._whole.moves[0].start, self._whole.moves[-1].end

    @cached_property
    def _whole(self) -> Trajectory | None:
        """All moves, or None if the protocol was refused before they were known."""
        try:
            return Trajectory.joining(untimed_parts(self.record.experiment, self.model))
        except (RefusedError, LimitError, UnreachableError, UnstableTrapError):
            return None

    @cached_property
    def _voltage_map(self) -> VoltageMap:
        return voltage_map(self.model, self.record.experiment.plane, tuple(self.null.tolist()))

    @cached_property
    def designed(self) -> Curve | None:
        """The curvature (n, 3, 3) that is asked for. Only (n, 2, 2) if no voltages are known for it."""
        if not len(self.record.design_time):
            return None
        time, curvature = self._design
        if self._needed:
            curvature = self._plane_first(self._voltage_map.curvature(self._needed.values))
        # The first trap is meant to be there before the design starts, and the last one after it.
        time = np.concatenate([[0], time, [max(time[-1], self.timeline.end)]])
        return Curve(time, np.pad(curvature, ((1, 1), (0, 0), (0, 0)), "edge"))

    @property
    def compared(self) -> Curve | None:
        """The design, if the trap that is made is meant to follow it. A reshaped move takes its own way."""
        # Early summaries do not say where the waveform has each step.
        timed = all("start" in step for step in self.record.summary.get("steps", ()))
        reshaped = self.record.summary.get("reshaped") or self.record.experiment.extra_time is not None
        return self.designed if self.made and timed and not reshaped else None

    @cached_property
    def repulsive(self) -> Array:
        """The start and the end (n, 2) of each stretch in which the trap that is shown repels."""
        summary, trap = self.record.summary, self.made or self.designed
        segments = summary.get("repulsive_segments")
        if segments is not None and ("total_error" in summary or not self.record.parts):
            return np.reshape([(s["start"], s["end"]) for s in segments], (-1, 2))
        lowest: np.ndarray
        if self.frequencies:
            time, lowest = self.frequencies.time, self.frequencies.values[:, 0]
        elif trap:
            time, lowest = trap.time, np.linalg.eigvalsh(trap.values)[:, 0]
        else:
            return np.empty((0, 2))
        edges = np.flatnonzero(np.diff(np.concatenate([[False], lowest < 0, [False]])))
        return np.column_stack([time[edges[::2]], time[edges[1::2] - 1]])

    @cached_property
    def excitation(self) -> Excitation | None:
        times = self.timeline.time_at(np.linspace(0, 1, _EXCITATION_POINTS))
        return excitation(self.motion, np.append(times, self.timeline.rests)) if self.motion else None

    def on_axis(self, design_time: Array) -> Array:
        """Times of the design, moved to where the waveform has them."""
        if not self.record.parts:
            return design_time
        return design_time + self._lags[np.searchsorted(self.step_edges[1:-1], design_time)]

    @cached_property
    def step_edges(self) -> Array:
        """In the design's time, when each step starts and then when the last one ends."""
        return np.cumsum([0.0, *(step["duration"] for step in self.record.summary["steps"])])

    @cached_property
    def _lags(self) -> Array:
        """How much later each step comes in the waveform."""
        steps = zip(self.record.summary["steps"], self.step_edges, strict=False)
        return np.array([step.get("start", designed) - designed for step, designed in steps])

    @cached_property
    def _volts(self) -> Array:
        return self.record.volts

    @cached_property
    def _design(self) -> Curve:
        return self._shown(self.on_axis(self.record.design_time), self.record.design_curvature)

    @cached_property
    def _needed(self) -> Curve | None:
        """The channel voltages for the design: within the limits, or else as little beyond them as can be."""
        if not len(self.record.design_time) or self.travels:
            return None
        solver, wiring = self._voltage_map, self.model.wiring
        try:
            volts = solver.unbounded(solver.makeable(self._design.values))
        except UnreachableError:
            return None
        with suppress(LimitError):
            stuck = fit_levels(volts, solver.spare, *wiring.channel_bounds)
            if stuck is not None:
                refusal = range_refusal(volts, solver.spare, wiring, None, stuck)
                low, high = wiring.channel_bounds
                room = 1.00001 * getattr(refusal, "widening", 0.0) * half_width(low, high)
                fit_levels(volts, solver.spare, low - room, high + room)
        return Curve(self._design.time, volts)

    def _tail(self, longest: int) -> int:
        """For how many samples after the last the electrodes still visibly move."""
        rig, count = self._rig, len(self._volts)
        arriving = electrode_voltages(
            rig, self._volts.take(np.arange(count - 3 * longest, count + longest), 0, mode="clip")
        )
        swing = (np.abs(rig.gains) @ np.ptp(self._volts, axis=0)).max()
        left = np.abs(arriving[-longest:] - rig.line_inputs(self._volts[-1])).max(axis=1)
        return int(np.flatnonzero(left > _SETTLED * swing).max(initial=0))

    @cached_property
    def _rig(self) -> Rig:
        """As for the ion, time starts with the earliest line."""
        rig = self.record.rig
        earliest = min(0.0, *map(rig.delay, rig.lines))
        return replace(rig, lines=tuple(replace(line, delay=line.delay - earliest) for line in rig.lines))

    def _shown(self, time: Array, values: Array) -> Curve:
        kept = self.timeline.shown(time) if len(self.timeline.rests) else slice(None)
        return Curve(time[kept], values[kept])

    def _plane_first(self, curvature: Array) -> Array:
        order = [*self.record.experiment.plane, 3 - sum(self.record.experiment.plane)]
        return curvature[:, order][:, :, order]
