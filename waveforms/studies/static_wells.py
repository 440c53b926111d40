"""`make_wells`: the voltages of each layout at rest, with its shims and what they really make."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from calibrations.commissioning.fitted import evidence_of
from calibrations.commissioning.readings import Readings, blank
from calibrations.commissioning.uncertainty import Uncertainty
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.outputs.exports import require_no_input
from waveforms.files.text.csv_writer import write_csv
from waveforms.files.text.documents import Source
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.writing import atomic_write, staged_directory
from waveforms.model.layout import Layout
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.planning.layouts import named_layouts
from waveforms.synthesis.planning.protocol import clustered, untimed_parts
from waveforms.synthesis.planning.statics import rest_of
from waveforms.synthesis.planning.weighed_wells import field_shims
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.synthesis.rounding.end_codes import nearest_end_codes
from waveforms.verdict import refusals
from waveforms.verdict.wells import shortfalls, well_entries
from waveforms.version import __version__

FILES = ("voltages.csv", "channels.csv", "shims.csv", "wells.json")


@dataclass(frozen=True, eq=False)
class StaticWells:
    """Each layout's channel `volts` (channels,) and its `shims` (wells, 3, channels), by its name.

    The volts lie on the DACs' levels. A shim is in V per V/m along x, y or z in one well, and changes nothing
    in the others. `summary` is the content of wells.json.
    """

    experiment: Experiment = field(repr=False)
    volts: Mapping[str, Array] = field(repr=False)
    shims: Mapping[str, Array] = field(repr=False)
    summary: Mapping[str, Any] = field(repr=False)

    def export(self, folder: PathLike) -> None:
        """Write voltages.csv, channels.csv, shims.csv and wells.json. All of them appear, or none."""
        require_no_input(self.experiment, folder, FILES)
        rig, names, volts = self.experiment.rig, list(self.volts), np.array(list(self.volts.values()))
        keys = [
            (name, well + 1, f"E{axis}")
            for name in names
            for well in range(len(self.shims[name]))
            for axis in "xyz"
        ]
        shims = np.concatenate([self.shims[name].reshape(-1, len(rig.channels)) for name in names])
        lines = self.experiment.document["rig"]["lines"]
        fixed = {
            name: parse_quantity(line["fixed"], "voltage") for name, line in lines.items() if "fixed" in line
        }
        with staged_directory(folder) as staged:
            electrodes = [f"{name} [V]" for name in (*(line.electrode for line in rig.lines), *fixed)]
            held = np.tile(list(fixed.values()), (len(names), 1))
            write_csv(staged / FILES[0], ["layout", *electrodes], [names, rig.line_inputs(volts), held])
            write_csv(
                staged / FILES[1], ["layout", *(f"{channel} [V]" for channel in rig.channels)], [names, volts]
            )
            per_field = [f"{channel} [V/(V/m)]" for channel in rig.channels]
            write_csv(
                staged / FILES[2],
                ["layout", "well", "field", *per_field],
                [*map(list, zip(*keys, strict=True)), shims],
            )
            with atomic_write(staged / FILES[3]) as stream:
                stream.write(json.dumps(self.summary, indent=2, allow_nan=False) + "\n")


@threadpool_limits.wrap(1)
def make_wells(experiment: Source, changes: Mapping[str, Any] | None = None) -> StaticWells:
    """Each of an experiment's `layouts`, or if it names none, each trap that its protocol rests in.

    Raises `InputError` for bad input, and `RefusedError` if a well's place or frequency cannot be made.
    """
    loaded = load_experiment(experiment, changes, to_build=False, to_hold=True)
    model, volts, shims, made, warnings = TrapModel.of(loaded), {}, {}, {}, list(loaded.warnings)
    layouts, exact = _layouts(loaded, model), {}
    model = clustered(model, list(layouts.values()), 0.0)
    for name, layout in layouts.items():
        try:
            exact[name] = rest_of(model, loaded.axis, layout).volts
        except refusals.CAUSES as error:
            raise _refusal(loaded, name, error) from None
    dac = DacLevels(model.levels(*(pick(list(exact.values()), axis=0) for pick in (np.min, np.max))))
    limits = dac.code_limits(Limits.of(model.wiring, model.period))
    for name, layout in layouts.items():
        volts[name] = dac.volts(
            nearest_end_codes(model, dac.exact_codes(exact[name]), dac.steps, limits, layout)
        )
        try:
            made[name] = well_entries(model, loaded.axis, layout, volts[name])
            warnings += [
                f"layout {name}: {miss}" for miss in shortfalls(model, loaded.axis, layout, volts[name])
            ]
        except refusals.CAUSES as error:
            raise _refusal(loaded, name, error) from None
        shims[name] = field_shims(model, loaded.axis, layout)
    if evidence_of(loaded.calibration):
        _add_uncertainties(loaded, made, volts)
    summary = {
        "status": "ok",
        "layouts": made,
        "peak_voltage": float(np.abs(list(volts.values())).max()),
        "warnings": warnings,
        "version": __version__,
        "inputs": dict(loaded.hashes),
    }
    return StaticWells(loaded, volts, shims, summary)


def _add_uncertainties(
    experiment: Experiment, made: Mapping[str, list[dict[str, Any]]], volts: Mapping[str, Array]
) -> None:
    """The standard deviations that the calibration's fit leaves, for the first ion in each well."""
    wells, axis = [(name, entry) for name, entries in made.items() for entry in entries], experiment.axis
    points = 1e-6 * np.array([entry["position_um"] for _, entry in wells])
    data = blank(experiment.rig.line_inputs(np.array([volts[name] for name, _ in wells])), axis)
    readings = Readings.near(experiment.calibration, experiment.ion, data, points)
    known = Uncertainty.of(experiment.calibration, experiment.ion, axis, points[:, axis])
    spreads = known.deviations(known.derivatives(data.volts, readings.points, readings.slopes))
    for (_, entry), (place, slowest, *_, first, second) in zip(wells, spreads.tolist(), strict=True):
        entry["uncertainty"] = {
            "position_um": 1e6 * place,
            "frequency_hz": slowest,
            "field_v_per_m": [first, second],
        }


def _layouts(experiment: Experiment, model: TrapModel) -> dict[str, Layout]:
    if experiment.layouts:
        try:
            return named_layouts(experiment, model)
        except (InputError, RefusedError) as error:
            error.args = (f"{experiment.origin}: {error}",)
            raise
    moves = [move for part in untimed_parts(experiment, model) for move in part.moves]
    return {"start": moves[0].start} | {
        f"after step {move.step + 1}": move.end for move in moves if not move.held
    }


def _refusal(experiment: Experiment, name: str, error: Exception) -> RefusedError:
    return refusals.as_refusal(error, replace(experiment, origin=f"{experiment.origin}: layout {name}"))
