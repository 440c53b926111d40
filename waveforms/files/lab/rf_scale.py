"""The RF's strength from a solver's field or pseudopotential, whose scale is asked for and never guessed."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from scipy.constants import elementary_charge

from calibrations.calibration import RfDrive
from calibrations.diagnostics import fits_distance
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import field_scale, ion_option, positive_option, split_list
from waveforms.files.lab.grid_files import ENERGIES, PSEUDOPOTENTIAL, Quantity
from waveforms.files.lab.rf_options import ASK_AMPLITUDE, ASK_FREQUENCY, RfOptions
from waveforms.files.text.ions import parse_ion
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import blaming, quoted

_WHOLE_REFERENCE = "--rf-reference VOLTS,FREQUENCY,MASS"
_UNITS_IN_NAMES = {"voltage": "k?V", "frequency": "[kMG]?Hz", "mass": "amu|u|Da"}


@dataclass(frozen=True)
class Reference:
    """The amplitude (V), frequency (Hz), mass (kg) and charge (C) that a solver computed the RF for."""

    voltage: float
    frequency: float | None = None
    mass: float | None = None
    charge: float = elementary_charge


def read_reference(text: str | None, source: Quantity) -> Reference | None:
    """`--rf-reference` for the RF's `source`. What its name says, as in `pseudo_1V_1MHz`, must agree."""
    if text is None:
        return None
    items = split_list(text)
    if len(items) != (3 if source.kind == PSEUDOPOTENTIAL else 1):
        form = _WHOLE_REFERENCE if source.kind == PSEUDOPOTENTIAL else "--rf-reference VOLTS"
        raise InputError(f"--rf-reference: {quoted(text)} does not fit a {source.kind}. Give {form}.")
    voltage = positive_option(items[0], "voltage", "--rf-reference")
    if len(items) == 1:
        reference = Reference(voltage)
    else:
        frequency = positive_option(items[1], "frequency", "--rf-reference")
        if is_unit(items[2].lstrip("0123456789.,e+- "), "mass") or not re.search("[A-Za-z]", items[2]):
            reference = Reference(voltage, frequency, positive_option(items[2], "mass", "--rf-reference"))
        else:
            with blaming("--rf-reference"):
                ion = parse_ion(items[2])
            reference = Reference(voltage, frequency, ion.mass, abs(ion.charge))
    for kind, stated in stated_in_name(source).items():
        given = getattr(reference, kind)
        # A mass number stands for the mass to within a percent.
        if given and abs(positive_option(stated, kind, source.place) / given - 1) > 0.01:
            raise InputError(
                f"{source.place}: its name says {stated}, but --rf-reference is {text}. Mend the wrong one."
            )
    return reference


def stated_in_name(source: Quantity) -> dict[str, str]:
    names = f"{source.heading} | {source.name}"
    found = {
        kind: re.search(rf"(?<![\d.])(?!0[^.])\d+(?:\.\d+)? ?(?:{units})(?![a-zA-Z/])", names)
        for kind, units in _UNITS_IN_NAMES.items()
    }
    return {kind: parts[0].replace(" ", "") for kind, parts in found.items() if parts}


def ask_field_unit(curvature: Array, distance: float, length_unit: str) -> InputError:
    """For a field whose `curvature` is in its own unit per m. It offers only units that can be right."""
    meanings = {"V/m": "if it is in SI"}
    if field_scale(per_grid_unit := f"V/{length_unit.replace(' ', '')}") != 1:
        meanings = {per_grid_unit: "if it is per unit of the grid", **meanings}
    choices = [
        f"--rf-unit {unit} {meaning}"
        for unit, meaning in meanings.items()
        if fits_distance(curvature * (field_scale(unit) or 0), distance)
    ]
    return InputError(
        "the file does not say this field's unit. Look up the one that the solver used, and give "
        + (
            ", or ".join(choices)
            or "it with --rf-unit; neither SI nor the grid's unit fits the DC electrodes"
        )
        + ". If it was not computed for 1 V, give that amplitude with --rf-reference."
    )


def well_drive(
    source: Quantity, root: Array, rf: RfOptions, reference: Reference | None
) -> tuple[RfDrive | None, tuple[str, ...]]:
    """The drive whose pseudopotential or squared field is |`root` r|², and a warning if its scale is unsure.

    The strength is any if `--rf-secular` is to set it. An amplitude of 1 V stands for `--rf-amplitude`.
    """
    if not rf.gives_drive or rf.q or rf.curvature:
        return None, ()
    if not rf.frequency:
        raise InputError(f"this is the RF's {source.kind}. {ASK_FREQUENCY}")
    frequency = positive_option(rf.frequency, "frequency", "--rf-frequency")
    if rf.secular:
        return RfDrive(frequency, q=0.2 * root / np.abs(root).max()), ()
    if source.kind == PSEUDOPOTENTIAL:
        return _from_pseudopotential(source, root, frequency, rf, reference)
    if not rf.amplitude:
        raise InputError(f"this is the magnitude of a field. {ASK_AMPLITUDE}")
    per_volt = root * (field_scale(source.unit) or 0) / (reference.voltage if reference else 1)
    return RfDrive(frequency, 1.0, per_volt), ()


def _from_pseudopotential(
    source: Quantity, root: Array, frequency: float, rf: RfOptions, reference: Reference | None
) -> tuple[RfDrive, tuple[str, ...]]:
    """The pseudopotential is Q² V² |∇φ|² / (4 m Ω²), which is m Ω² |q r|² / 16."""
    unit, named = source.unit or "", stated_in_name(source)

    def joules(charge: float) -> float:
        return (
            ENERGIES[unit] * elementary_charge if unit in ENERGIES else unit_scale(unit, "voltage") * charge
        )

    if unit and reference and reference.mass and reference.frequency and rf.amplitude:
        field = (
            root * np.sqrt(4 * reference.mass * joules(reference.charge)) * 2 * np.pi * reference.frequency
        )
        return RfDrive(frequency, 1.0, field / (reference.charge * reference.voltage)), ()
    if unit and rf.ion and not (reference or named or rf.amplitude):
        ion = ion_option(rf.ion)
        q = 4 * root * np.sqrt(joules(abs(ion.charge)) / ion.mass) / (2 * np.pi * frequency)
        return RfDrive(frequency, q=q, ion=ion), (
            f"{source.place}: without --rf-reference, this is taken to be computed for {ion.name} at "
            f"{frequency / 1e6:g} MHz and at the amplitude that you drive. If it was not, q is wrong: give "
            f"{_WHOLE_REFERENCE} and --rf-amplitude.",
        )
    missing = []
    if not unit:
        missing.append("its unit as the solver had it (--rf-unit eV, meV, J or V, or a squared field's)")
    if not reference:
        hint = f", and its name suggests {','.join(named.values())}" if named else ""
        form = f"--rf-reference {','.join(named.values())}" if len(named) == 3 else _WHOLE_REFERENCE
        missing.append(
            f"the amplitude, frequency and mass that it was computed for ({form}"
            f"{', as its name says' if len(named) == 3 else hint})"
        )
    if not rf.amplitude:
        missing.append("the amplitude that you drive (--rf-amplitude, zero to peak)")
    raise InputError(
        f"this is a pseudopotential, and its scale must be stated. Give {'; '.join(missing)}; or else "
        "--rf-secular and --ion with measured frequencies, and no amplitude."
    )
