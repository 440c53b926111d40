"""Moving a finished program onto other DAC levels, without changing what it does."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from hardware.playlist import Codes, Levels
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.model.layout import Layout
from waveforms.model.scoring import Transfer
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.progress import silent
from waveforms.studies.part_forecasts import PartForecast, excess, fresh_forecast, limit_of
from waveforms.synthesis.adjustment import FinishedPart
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.quantised import GOAL
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.synthesis.rounding.end_codes import nearest_end_codes
from waveforms.verdict.assessment import Assessment, assess

# The share of a channel's span that is added to it, since a refinement needs a little room.
_SPARE = 0.02


def covering_levels(model: TrapModel, programs: Sequence[Program]) -> tuple[Levels, ...]:
    """For each channel, the first program's levels if they reach far enough, so that its codes can stay."""
    volts = np.concatenate([program.volts for program in programs])
    low, high = volts.min(axis=0), volts.max(axis=0)
    wider = model.levels(low - _SPARE * (high - low), high + _SPARE * (high - low))
    return tuple(
        first if first.volts(first.lowest) <= least and most <= first.volts(first.highest) else other
        for first, other, least, most in zip(programs[0].playlist.levels, wider, low, high, strict=True)
    )


@dataclass(frozen=True, eq=False)
class SharedPart:
    """The `codes` of a part on the shared levels, with an `assessment` if their volts have changed.

    Changed volts have a `forecast` of their own too, unless they were made for one measured rig.
    """

    codes: Codes
    assessment: Assessment | None = None
    forecast: PartForecast | None = None


@dataclass(frozen=True, eq=False)
class SharedLevels:
    model: TrapModel
    dac: DacLevels
    _known: dict[bytes, Array] = field(default_factory=dict)

    def trap_codes(self, volts: Array, trap: Layout) -> Array:
        """Those (channels,) that make a static trap as its `volts` do."""
        exact = self.dac.exact_codes(volts)
        if _are_whole(exact):
            return np.rint(exact)
        if volts.tobytes() not in self._known:
            limits = self.dac.code_limits(Limits.of(self.model.wiring, self.model.period))
            self._known[volts.tobytes()] = nearest_end_codes(self.model, exact, self.dac.steps, limits, trap)
        return self._known[volts.tobytes()]

    def between(
        self, program: Program, design: Sequence[Trajectory], start: Array, end: Array | None = None
    ) -> list[SharedPart]:
        """All parts of a program, from the codes `start` to the codes `end`, by default its own."""
        marks = [
            start,
            *(
                self.trap_codes(volts[-1], part.target.end)
                for volts, part in zip(program.parts, design, strict=True)
            ),
        ]
        marks[-1] = marks[-1] if end is None else end
        return [
            self.part(program, index, part, np.array(marks[index : index + 2]))
            for index, part in enumerate(design)
        ]

    def part(self, program: Program, index: int, trajectory: Trajectory, ends: Array) -> SharedPart:
        """Part of a `program`, between the codes `ends`. Raises `RefusedError` if it would fail a check."""
        volts, experiment = program.parts[index], program.experiment
        exact = self.dac.exact_codes(volts)
        if _are_whole(exact) and np.array_equal(np.rint(exact[[0, -1]]), ends):
            return SharedPart(np.rint(exact).astype(np.int32))
        confining = experiment.repulsive != "allow" and not program.summary["repulsive_segments"]
        part = FinishedPart(self.model, trajectory, volts, self.dac, confining)
        if not np.diff(volts, axis=0).any() and np.array_equal(*ends):
            codes = np.tile(ends[0], (len(volts), 1)).astype(np.int32)
        else:
            codes = part.relevelled(ends, 3 * GOAL)
        target = trajectory.target
        if deliberate := is_for_one_rig(program, index):
            before = Transfer.of(self.model, volts, target, tracked=0).score
            target = replace(target, displacements=before.displacements)
        played = self.dac.volts(codes.astype(float))
        found = assess(experiment, self.model, [target], [played], None, silent)
        if deliberate:
            # This move was made for a measured rig. On the rig as described, only the change from it counts
            # as an error.
            errors = {
                name: program.summary[name] + abs(getattr(found.score, name) - getattr(before, name))
                for name in ("swap_error", "squeezing_quanta")
            }
            found = replace(found, scores=(replace(found.score, **errors),))
        objection, forecast = found.objection(), None
        if not (objection or deliberate):
            forecast = fresh_forecast(experiment, self.model, target, played, self.dac.levels)
            if fault := excess(forecast, limit_of(program)):
                objection = RefusedError(f"part {index + 1} {fault}.", "expected_quanta")
        if objection:
            raise RefusedError(
                f"on the DAC levels that the programs share, {objection}\n"
                "Join programs whose voltages are more alike, or use more bits.",
                objection.reason,
            )
        return SharedPart(codes, found, forecast)


def is_for_one_rig(program: Program, index: int) -> bool:
    """Whether a part is tuned, corrected or shimmed, and so leaves quanta on the rig as described."""
    summary = program.summary
    if "shims" in summary:
        return True
    if program.is_tuned:
        return index + 1 in (summary["tuning"]["part"], *summary["tuning"].get("parts", ()))
    if "triggers" in summary:
        return bool(summary["triggers"][index].get("tuned"))
    return bool(program.experiment.correction)


def _are_whole(codes: Array) -> bool:
    return bool(np.abs(codes - np.rint(codes)).max() < 1e-6)
