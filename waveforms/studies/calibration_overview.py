"""What a calibration file's electrodes can do, in lab units."""

from __future__ import annotations

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrations.calibration import Calibration, Ion
from calibrations.control import Control, control
from calibrations.diagnostics import principal_q
from calibrations.errors import CalibrationError, UnstableTrapError
from calibrations.multipoles import TERMS
from calibrations.secular import secular_modes
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import ion_option
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.importing import read_calibration
from waveforms.files.lab.measurement_tables import read_volts
from waveforms.files.text.wording import blaming
from waveforms.model.channels import has_channels
from waveforms.model.junctions import find_network
from waveforms.model.made_wells import find_wells
from waveforms.model.route import Route, linear_route
from waveforms.model.trap_model import cells_of
from waveforms.verdict.wells import made_entry
from waveforms.verdict.wells_text import well_line


def overview(path: Path, *, ion: str | None, volts: str | None, routes: bool = False) -> Findings:
    """The options are as typed. With `routes`, it also looks for the chip's channels."""
    start = read_calibration(path)
    calibration, rf = start.calibration, start.calibration.rf
    species = rf.ion if rf and rf.ion and not ion else ion_option(ion or "40Ca+")
    reach = control(calibration, species)
    lines = [f"{len(calibration.electrodes)} electrodes, for {species.name}."]
    figures: dict[str, Any] = {"ion": species.name, "rf": None}
    if rf:
        q = (principal_q(rf, species).round(12) + 0).tolist()
        lines.append(f"RF at {rf.frequency / 1e6:g} MHz, q = {', '.join(f'{value:.4g}' for value in q)}.")
        figures["rf"] = {"frequency": rf.frequency, "q": q}
    figures |= {"terms": _terms(calibration, reach), "rank": reach.rank, "condition_number": reach.condition}
    lines += ["", f"{'Term':12}Highest voltage, to make it and no other"]
    lines += [f"{term:12}{_describe_term(term, entry)}" for term, entry in figures["terms"].items()]
    lines += [
        "",
        f"{reach.rank} of 8 terms are independent, with the condition number {reach.condition:.3g}.",
    ]
    if routes:
        figures["routes"] = _routes(path, calibration, species)
        lines += ["", *_describe_routes(figures["routes"])]
    if volts is not None:
        rows = read_volts(volts, calibration.electrodes)
        with blaming(str(path)):
            calibration.require_known(rows)
            figures["settings"] = [_setting(calibration, species, row) for row in rows]
        for number, setting in enumerate(figures["settings"], 1):
            lines += ["", f"At the voltages of row {number}:", *_describe_setting(setting)]
    return replace(start, remarks=tuple(lines), figures=figures)


def _routes(path: Path, calibration: Calibration, ion: Ion) -> dict[str, Any]:
    cells = cells_of(calibration, ion)
    if not (calibration.rf and has_channels(cells)):
        raise InputError(
            f"{path}: channels are found in the RF's field. Make it from outlines or grids, with the RF."
        )
    network = find_network(cells)
    return {
        "junctions": list(map(asdict, network.junctions)),
        "ends": network.ends.tolist(),
        "channels": [curve.tolist() for curve in network.channels],
    }


def _describe_routes(routes: dict[str, Any]) -> list[str]:
    def place(point: list[float]) -> str:
        return f"[{', '.join(f'{round(value * 1e6, -1):z.0f}' for value in point)}] µm"

    lines = []
    for junction in routes["junctions"]:
        name = "Bend" if junction["kind"] == "bend" else f"{junction['kind'].capitalize()} junction"
        angles = sorted(5 * round(np.degrees(angle) / 5) % 360 for angle in junction["directions"])
        lines.append(
            f"{name} near {place(junction['position'])}, with arms towards "
            f"{', '.join(f'{angle}°' for angle in angles)}."
        )
    if not routes["channels"]:
        return ["No channel leads away from the RF null."]
    ends = [f"The channels were followed to about {', '.join(map(place, routes['ends']))}."]
    return (lines or ["There is no junction and no bend."]) + ends * bool(routes["ends"])


def _terms(calibration: Calibration, reach: Control) -> dict[str, dict[str, Any]]:
    def entry(term: str) -> dict[str, Any]:
        if term in reach.patterns:
            volts = dict(zip(calibration.electrodes, reach.patterns[term].tolist(), strict=True))
            return {"status": "controlled", "volts": volts}
        if term in reach.tied:
            return {"status": "tied", "to": reach.tied[term]}
        return {"status": "unknown" if term in calibration.unknown else "absent"}

    return {term: entry(term) for term in TERMS}


def _describe_term(term: str, entry: dict[str, Any]) -> str:
    match entry["status"]:
        case "controlled":
            peak = max(map(abs, entry["volts"].values()))
            name = next(name for name, volts in entry["volts"].items() if abs(volts) >= peak * (1 - 1e-9))
            return f"{peak:.4g} V per {'V/mm' if term in TERMS[:3] else 'MHz²'}, on {name}"
        case "tied":
            return f"cannot be set alone: it comes with {', '.join(entry['to'])}"
        case "absent":
            return "no electrode makes it"
        case _:
            return "unknown"


def _setting(calibration: Calibration, ion: Ion, volts: Array) -> dict[str, Any]:
    if (rf := calibration.rf) is None:
        raise CalibrationError(
            "there is no RF drive, so there are no modes. Add it with `calibration import`."
        )
    field = 0 - (volts @ calibration.gradient + calibration.stray_gradient)
    known = [
        None if axis in calibration.unknown else value
        for axis, value in zip("xyz", field.tolist(), strict=True)
    ]
    if route := linear_route(cells_of(calibration, ion)):
        return {"field": known} | _along(route, ion, volts)
    try:
        modes = secular_modes(
            calibration.static_stiffness(ion, volts), rf.stiffness(ion), rf.angular_frequency
        )
    except UnstableTrapError as error:
        return {"field": known, "stable": False, "message": str(error)}
    frequencies = (modes.frequencies / (2 * np.pi)).tolist()
    return {"field": known, "stable": True, "frequencies": frequencies, "axes": modes.axes.tolist()}


def _along(route: Route, ion: Ion, volts: Array) -> dict[str, Any]:
    """All wells on the RF null, and the modes of that at the calibration's null, or of the stiffest."""
    calibration, found = route.cells.calibration, find_wells(route, ion, volts)
    if not found:
        message = (
            f"they make no well that holds {ion.name} anywhere on the RF null along {'xyz'[route.axis]}."
        )
        return {"stable": False, "message": message, "wells": []}
    main = max(
        (well for well, _ in found),
        key=lambda well: (
            np.linalg.norm(well.point - calibration.origin) < calibration.height / 20,
            well.axial_frequency,
        ),
    )
    return {
        "stable": True,
        "frequencies": (main.frequencies / (2 * np.pi)).tolist(),
        "axes": main.axes.tolist(),
        "position_um": (1e6 * main.point).tolist(),
        "field": main.field.tolist(),
        "wells": [made_entry(*well) for well in found],
    }


def _describe_setting(setting: dict[str, Any]) -> list[str]:
    field = f"  field at the RF null: {_vector(setting['field'])} V/m"
    if not setting["stable"]:
        return [f"  {setting['message']}", field]
    modes = zip(setting["frequencies"], setting["axes"], strict=True)
    lines = [*(f"  {frequency / 1e6:.5f} MHz along {_vector(axis)}" for frequency, axis in modes), field]
    if "wells" not in setting:
        return lines
    heading = f"  The modes at {_vector(setting['position_um'])} µm:"
    return [*(f"  {well_line(well)}" for well in setting["wells"]), heading, *(f"  {line}" for line in lines)]


def _vector(values: list[float | None]) -> str:
    return f"({', '.join('unknown' if value is None else f'{value:z.3f}' for value in values)})"
