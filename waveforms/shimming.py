"""A finished program with shims added, rounded quietly and checked again. Nothing is refined."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from hardware.drivers import check_playlist
from hardware.playlist import Levels, Playlist
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.files.inputs.stray_fields import ShimSettings, read_shim_settings
from waveforms.files.outputs.record import Record
from waveforms.model.ensemble import Ensemble, lost_rigs
from waveforms.model.layout import Layout
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.synthesis.planning.sampling import with_ends
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.synthesis.rounding.end_codes import nearest_end_codes
from waveforms.synthesis.rounding.shaping import Shaper
from waveforms.synthesis.shims import PartShims, Shim, StrayField
from waveforms.verdict import refusals
from waveforms.verdict.assessment import limit_breach

# The shims may miss the field by the share `_WORST_MISS`. They must leave the share `_SOFTEST` of the slowest
# mode's curvature.
_WORST_MISS, _SOFTEST = 0.03, 0.5
_FORECASTS = ("expected_quanta", "expected_quanta_median", "expected_quanta_90")


@dataclass(frozen=True, eq=False)
class Meeting:
    """What moves share so that they still meet: any common `levels`, and each static trap's shimmed volts."""

    levels: Sequence[Levels] = ()
    traps: dict[bytes, Array] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Shimmer:
    """Adds shims to a program's `record` and `playlist`. What does not depend on the shims is computed once.

    The `trajectories` of its parts are by default those of its whole protocol.
    """

    record: Record
    playlist: Playlist
    trajectories: Sequence[Trajectory] = ()
    _shapers: dict[int, Shaper] = field(default_factory=dict)

    @cached_property
    @threadpool_limits.wrap(1)
    def patterns(self) -> dict[str, Array]:
        """The shim patterns (samples, channels), in V per V/m.

        Each makes that field, and so cancels its opposite.
        """
        shims = {
            f"E{name}": [part.cancelling(StrayField.uniform(-unit)) for part in self._parts]
            for name, unit in zip("xyz", np.eye(3), strict=True)
        }
        shims["bias"] = [part.biasing([1.0] * len(_biases(part))) for part in self._parts]
        return {name: np.concatenate([shim.volts for shim in parts]) for name, parts in shims.items()}

    @threadpool_limits.wrap(1)
    def shimmed(
        self, fields: Any, bias: Any, meeting: Meeting, needs_split: bool = True
    ) -> tuple[Record, Playlist]:
        """The program with these fields and this bias.

        Both are counted from the build, and replace any earlier shims.
        """
        record, experiment = self.record, self.record.experiment
        wanted = read_shim_settings({"fields": fields, "bias": bias})
        before = read_shim_settings(record.summary.get("shims", {}))
        if wanted.bias is not None and needs_split and not any(map(_biases, self._parts)):
            raise InputError(
                f"{experiment.origin}: `bias` is for a split or a merge, and there is none. Remove it."
            )
        try:
            added = [self._added(part, wanted, before) for part in self._parts]
            playlist = self._rounded(added, meeting)
            parts = tuple(map(playlist.volts, range(len(added))))
            quanta = [self._added_quanta(*triple) for triple in zip(self._parts, parts, added, strict=True)]
        except refusals.CAUSES as error:
            raise refusals.as_refusal(
                error, replace(experiment, origin=f"{experiment.origin}: with these shims")
            ) from None
        summary = self._summary(wanted, np.concatenate(parts), quanta)
        return replace(record, summary=summary, parts=parts), playlist

    @cached_property
    def _model(self) -> TrapModel:
        return model_of(self.record.experiment)

    @cached_property
    def _parts(self) -> list[PartShims]:
        record, steps, began, parts = self.record, iter(self.record.summary["steps"]), 0.0, []
        trajectories = self.trajectories or untimed_parts(record.experiment, self._model)
        for trajectory, volts in zip(trajectories, record.parts, strict=True):
            starts = [next(steps, {"start": began})["start"] - began for _ in trajectory.moves]
            parts.append(PartShims(self._model, trajectory, volts, starts))
            began += len(volts) * self._model.period
        return parts

    def _added(self, part: PartShims, wanted: ShimSettings, before: ShimSettings) -> Array:
        """The volts (samples, channels) that lead from the shims `before` to those that are `wanted`."""
        volts = np.zeros_like(part.volts)
        for settings, sign in ((wanted, 1), (before, -1)):
            if settings.fields_:
                entries = sorted(settings.fields_, key=lambda entry: entry.position or 0.0)
                places = np.array([entry.position or 0.0 for entry in entries])
                stray = StrayField(places, np.array([entry.field for entry in entries]))
                volts += sign * _checked(part.cancelling(stray), float(np.abs(stray.fields).max()))
            if settings.bias is not None and (changes := [settings.bias - built for built in _biases(part)]):
                volts += sign * _checked(part.biasing(changes), max(map(abs, changes)))
        return volts

    def _rounded(self, added: list[Array], meeting: Meeting) -> Playlist:
        """Round to the program's DAC levels if those reach, and otherwise to wider ones."""
        model, old, known = self._model, self.playlist, meeting.traps
        wanted = [part.volts + volts for part, volts in zip(self._parts, added, strict=True)]
        if breach := limit_breach(model, whole := np.concatenate(wanted)):
            raise RefusedError(f"{breach} Build it again with the field in the calibration.", "limit")
        low, high = whole.min(axis=0), whole.max(axis=0)
        reach = np.array([levels.volts([levels.lowest, levels.highest]) for levels in old.levels]).T
        wider = model.levels(low - (high - low) / 50, high + (high - low) / 50)
        fits = (reach[0] <= low) & (high <= reach[1])
        enough = [kept if fit else other for kept, other, fit in zip(old.levels, wider, fits, strict=True)]
        dac = DacLevels(meeting.levels or enough)
        limits = dac.code_limits(Limits.of(model.wiring, model.period))

        def end_codes(before: Array, volts: Array, layout: Layout) -> Array:
            if (key := before.tobytes()) not in known:
                known[key] = dac.volts(
                    nearest_end_codes(model, dac.exact_codes(volts), dac.steps, limits, layout)
                )
            return np.rint(dac.exact_codes(known[key]))

        parts = []
        for index, (part, volts) in enumerate(zip(self._parts, wanted, strict=True)):
            target = part.trajectory.target
            first, last = (
                end_codes(part.volts[end], volts[end], trap)
                for end, trap in zip((0, -1), target.traps, strict=True)
            )
            exact = with_ends(dac.exact_codes(volts), first, last)
            if not np.diff(part.volts, axis=0).any() and np.array_equal(first, last):
                codes = np.tile(first, (len(volts), 1))
            elif np.abs(exact - np.rint(exact)).max() < 1e-6:
                codes = np.rint(exact)
            else:
                # The cached noise shapers were made for the program's original DAC levels.
                shapers = self._shapers if tuple(dac.levels) == old.levels else {}
                if index not in shapers:
                    shapers[index] = Shaper.of(part.transfer, dac)
                codes = shapers[index].codes(exact, limits)
            parts.append(codes.astype(np.int32))
        check_playlist(model.rig, playlist := replace(old, levels=tuple(dac.levels), parts=tuple(parts)))
        return playlist

    def _added_quanta(self, part: PartShims, volts: Array, added: Array) -> float:
        """What the new rounding leaves, if the field is as it was stated."""
        ensemble = Ensemble(self._model.secular, part.volts, part.trajectory.target)
        changes = np.array([0 * volts, volts - added - part.volts])
        played = ensemble.play((), np.zeros((2, 0)), added=changes, linearised=False)
        if lost_rigs(played)[1] > lost_rigs(played)[0]:
            raise RefusedError(
                "the DAC's steps lose an ion. Build it again with the field in the calibration.", "unstable"
            )
        return float((np.abs(np.diff(played.misses[..., -1], axis=0)) ** 2).sum())

    def _summary(self, settings: ShimSettings, volts: Array, quanta: list[float]) -> dict[str, Any]:
        """The figures of the build, with the new peaks and what the rounding adds."""
        summary, (low, high) = dict(self.record.summary), self._model.wiring.channel_bounds
        summary["shims"] = settings.model_dump(by_alias=True, exclude_none=True) | {
            "added_quanta": max(quanta)
        }
        summary["peak_voltage"] = float(np.abs(volts).max())
        summary["peak_electrode_voltage"] = float(np.abs(self.record.rig.line_inputs(volts)).max())
        summary["voltage_headroom"] = float(
            (2 * np.minimum(volts - low, high - volts) / (high - low).clip(min=1e-9)).min().clip(max=1)
        )
        summary |= _raised(summary, ("displacement_quanta", "total_error", *_FORECASTS), max(quanta))
        if "part_forecasts" in summary:
            pairs = zip(summary["part_forecasts"], quanta, strict=True)
            summary["part_forecasts"] = [
                {**forecast, **_raised(forecast, _FORECASTS, more)} for forecast, more in pairs
            ]
        return summary


def _biases(part: PartShims) -> list[float]:
    return [split.bias for move in part.trajectory.moves for split in move.splits]


def _checked(shim: Shim, field: float) -> Array:
    if shim.miss > _WORST_MISS * field + 1e-6:
        raise RefusedError(
            f"the electrodes miss a field of {field:.3g} V/m by {shim.miss:.2g} V/m at an ion. It takes more "
            "electrodes, or separate channels for electrodes that share one.",
            "unreachable",
        )
    if shim.softest < _SOFTEST:
        raise RefusedError(
            f"the slowest mode would lose {min(1 - shim.softest, 1):.0%} of its curvature on the way. Build "
            "it again with the field in the calibration.",
            "repulsive",
        )
    return shim.volts


def _raised(figures: Mapping[str, Any], keys: tuple[str, ...], quanta: float) -> dict[str, float]:
    return {key: figures[key] + quanta for key in keys if figures.get(key) is not None}
