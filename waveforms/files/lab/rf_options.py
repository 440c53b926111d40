"""Adding the RF drive to a calibration, from the options of a command."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrations.calibration import Calibration
from calibrations.null import step_to_null
from calibrations.rf import match_secular
from waveforms.errors import InputError
from waveforms.files.inputs.calibration_file import calibration_document
from waveforms.files.inputs.calibration_schema import CalibrationFile
from waveforms.files.lab.checks import ion_option, length_scale, split_list
from waveforms.files.text.documents import Document
from waveforms.files.text.fields import read_array
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.wording import blaming, offer, quoted

ASK_FREQUENCY = "Add the frequency that you drive it at, in the form --rf-frequency 40MHz."
ASK_AMPLITUDE = "Add --rf-amplitude, zero to peak, or --rf-secular with --ion."

_NEAR_NULL = 0.5e-6


@dataclass(frozen=True)
class RfOptions:
    """The options as typed. What is left out stays as the calibration has it."""

    frequency: str | None = None
    amplitude: str | None = None
    electrode: str | None = None
    curvature: str | None = None
    q: str | None = None
    secular: str | None = None
    ion: str | None = None

    @property
    def gives_drive(self) -> bool:
        """An ion alone only says which to give the figures for."""
        return self != RfOptions(ion=self.ion)


def with_rf(calibration: Calibration, options: RfOptions, length_unit: str) -> Calibration:
    # An ion alone says which the q values hold for, unless they have one.
    lacks_ion = calibration.rf and calibration.rf.q is not None and not calibration.rf.ion
    if not options.gives_drive and not (options.ion and lacks_ion):
        return calibration
    if sum(shape is not None for shape in (options.electrode, options.curvature, options.q)) > 1:
        raise InputError("Give only one of --rf-electrode, --rf-curvature and --rf-q.")
    if options.amplitude and options.q:
        raise InputError("--rf-q is the RF's strength already. Leave out --rf-amplitude.")
    if options.secular and (options.amplitude or not options.ion):
        raise InputError("--rf-secular sets the RF strength for an ion. Give --ion, and no --rf-amplitude.")
    content = calibration_document(calibration, length_unit="m")
    content["rf"] = _rf_entry(content, options, length_scale(length_unit))
    calibration = Document(content, "the --rf options").validate(CalibrationFile).calibration()
    if not options.secular or calibration.rf is None:
        return calibration
    ion = ion_option(options.ion or "")
    with blaming("--rf-secular"):
        frequencies = [parse_quantity(item, "frequency") for item in three(options.secular)]
        return replace(calibration, rf=match_secular(calibration.rf, ion, np.array(frequencies)))


def off_null(calibration: Calibration, electrode: str | None) -> tuple[str, ...]:
    """A warning if the RF electrode has a field at the point that the calibration is about."""
    if electrode is None:
        return ()
    row = calibration.electrodes.index(electrode)
    distance = np.linalg.norm(step_to_null(calibration.gradient[row], calibration.curvature[row]))
    if distance < _NEAR_NULL:
        return ()
    return (
        f"the RF null is {distance * 1e6:.3g} µm from the centre of this data, but is taken to be at it.",
    )


def three(text: str) -> list[str]:
    items = split_list(text)
    if len(items) != 3:
        raise InputError(
            f"expected three values, for x, y and z, but {quoted(text)} has {len(items)}. Separate them with "
            "commas, or with semicolons if they have decimal commas."
        )
    return items


def _rf_entry(content: dict[str, Any], options: RfOptions, length: float) -> dict[str, Any]:
    rf = dict(content.get("rf", {}))
    if options.q is not None:
        with blaming("--rf-q"):
            rf = {"frequency": rf.get("frequency"), "q": three(options.q)}
    elif options.curvature is not None:
        with blaming("--rf-curvature"):
            rf |= {
                "curvature": np.diag(read_array(three(options.curvature), (3,))) / length**2,
                "q": None,
                "ion": None,
            }
    elif options.electrode is not None:
        rf |= {"curvature": _take_electrode(content, options.electrode), "q": None, "ion": None}
    if rf.get("q") is None and rf.get("curvature") is None:
        raise InputError(
            "The RF needs a shape: --rf-q, --rf-curvature or --rf-electrode."
            + " With --rf-secular only the ratios count: --rf-q 1,-1,0 for a linear trap along z, or --rf-q "
            "1,1,-2 for a ring." * bool(options.secular)
        )
    rf["frequency"] = options.frequency or rf.get("frequency")
    if rf["frequency"] is None:
        raise InputError(f"The RF needs its frequency. {ASK_FREQUENCY}")
    if rf.get("q") is not None:
        # Values that are already an ion's stay so.
        rf["ion"] = rf.get("ion") or (options.ion and ion_option(options.ion)) or None
    elif options.secular:
        rf["amplitude"] = "1 V"
    rf["amplitude"] = options.amplitude or rf.get("amplitude")
    if rf.get("q") is None and rf["amplitude"] is None:
        raise InputError(f"The RF needs a strength. {ASK_AMPLITUDE}")
    if rf.get("q") is not None and rf["amplitude"] is not None:
        raise InputError(
            "The calibration has the RF as q values. Change them with --rf-q, not --rf-amplitude."
        )
    return {key: value for key, value in rf.items() if value is not None}


def _take_electrode(content: dict[str, Any], name: str) -> Any:
    """The curvature of an electrode, which then is no longer one of the DC electrodes."""
    if "span" in content:
        raise InputError("--rf-electrode: volts per multipole say nothing of the RF electrode. Use --rf-q.")
    if name not in content["electrodes"]:
        raise InputError(f"--rf-electrode: there is no {quoted(name)}.{offer(name, content['electrodes'])}")
    if len(content["electrodes"]) == 1:
        raise InputError(f"--rf-electrode: {quoted(name)} is the only electrode. Give the DC electrodes too.")
    if potentials := content.get("potentials"):
        potentials["rf"] = potentials["electrodes"].pop(name)
    return content["electrodes"].pop(name)["curvature"]
