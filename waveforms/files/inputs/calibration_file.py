"""The calibration file: reading it, and writing it for people to read."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Any

import numpy as np
import yaml

from calibrations.calibration import Calibration, Ion, RfDrive
from calibrations.commissioning.fitted import FittedPotentials, as_drawn
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.calibration_fitted import fitted_document
from waveforms.files.inputs.calibration_potentials import potentials_document
from waveforms.files.inputs.calibration_schema import FORMAT_WITH_FIT, FORMAT_WITH_POTENTIALS, CalibrationFile
from waveforms.files.text.documents import FORMAT, Document, Source, read_document
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.ions import ion_document, parse_ion
from waveforms.files.text.limits import MAX_YAML_BYTES
from waveforms.files.text.quantities import format_quantity
from waveforms.files.text.units import unit_scale
from waveforms.files.text.writing import atomic_write


def calibration_source(source: Source | Calibration) -> Document:
    if isinstance(source, Calibration):
        source = calibration_document(source, length_unit="m")
    return read_document(source, "calibration")


def load_calibration(source: Source | Calibration) -> Calibration:
    """Read a calibration from a YAML file, or from a mapping with the same content."""
    return calibration_source(source).validate(CalibrationFile).calibration()


def calibration_document(calibration: Calibration, *, length_unit: str = "mm") -> dict[str, Any]:
    """The content of a calibration file. It is exact in metres, and has 15 digits in any other unit."""
    length = unit_scale(length_unit, "length")

    def scaled(values: Array, power: int) -> Any:
        numbers = np.asarray(values, dtype=float) * length**power + 0.0
        return (numbers if length == 1 else np.char.mod("%.15g", numbers).astype(float)).tolist()

    def potential(gradient: Array, curvature: Array) -> dict[str, Any]:
        return {"gradient": scaled(gradient, 1), "curvature": scaled(curvature, 2)}

    names = tuple(map(str, calibration.electrodes))
    arrays = [
        calibration.gradient,
        calibration.curvature,
        names if calibration.span is None else calibration.span,
    ]
    if any(len(rows) != len(set(names)) for rows in [names, *arrays]):
        raise InputError("calibration: every electrode needs a name of its own, and one row in each array.")
    content: dict[str, Any] = {"format": FORMAT, "length_unit": length_unit}
    if rf := calibration.rf:
        content["rf"] = _rf_document(rf, None if rf.curvature is None else scaled(rf.curvature, 2))
    content["electrodes"] = dict(zip(names, map(potential, *arrays[:2]), strict=True))
    if np.any(calibration.stray_gradient) or np.any(calibration.stray_curvature) or calibration.stray_volts:
        content["stray"] = potential(calibration.stray_gradient, calibration.stray_curvature)
        if calibration.stray_volts:
            content["stray"]["volts"] = dict(calibration.stray_volts)
    if calibration.valid_radius is not None:
        content["valid_radius"] = _in_unit(calibration.valid_radius, "um", "length")
    if calibration.span is not None:
        content["span"] = dict(zip(names, np.asarray(calibration.span).tolist(), strict=True))
    if calibration.unknown:
        content["unknown"] = list(calibration.unknown)
    if drawn := as_drawn(calibration.potentials):
        content |= {"format": FORMAT_WITH_POTENTIALS, "potentials": potentials_document(drawn)}
    if isinstance(calibration.potentials, FittedPotentials):
        content |= {"format": FORMAT_WITH_FIT, "fitted": fitted_document(calibration.potentials)}
    return content


def _rf_document(rf: RfDrive, curvature: Any) -> dict[str, Any]:
    content: dict[str, Any] = {"frequency": _in_unit(rf.frequency, "MHz", "frequency")}
    if rf.q is not None:
        q = np.asarray(rf.q, dtype=float)
        content["q"] = (
            q.diagonal() if q.shape == (3, 3) and not (q - np.diag(q.diagonal())).any() else q
        ).tolist()
        if rf.ion:
            content["ion"] = rf.ion.name if _is_named_exactly(rf.ion) else ion_document(rf.ion)
        return content
    if rf.amplitude is not None:
        content["amplitude"] = format_quantity(rf.amplitude, "voltage")
    return content | {"curvature": curvature}


def _is_named_exactly(ion: Ion) -> bool:
    try:
        return parse_ion(ion.name) == ion
    except InputError:
        return False


def _in_unit(value: float, unit: str, kind: str) -> str:
    """Decimal digits move to another power of ten without loss."""
    return f"{(Decimal(repr(float(value))) / Decimal(repr(unit_scale(unit, kind)))).normalize():f} {unit}"


class _Dumper(yaml.SafeDumper):
    """Puts each row of numbers on one line, and quotes any name that might be taken for a number."""

    def represent_list(self, data: Any) -> yaml.SequenceNode:
        nested = not data or isinstance(data[0], list) or " " in str(data[0])
        return self.represent_sequence("tag:yaml.org,2002:seq", data, not nested)

    def represent_str(self, data: str) -> yaml.ScalarNode:
        style = "'" if re.fullmatch(r"[-+.\d][\w.+-]*|[ynYN]", data) else None
        return self.represent_scalar("tag:yaml.org,2002:str", data, style)


_Dumper.add_representer(list, _Dumper.represent_list)
_Dumper.add_representer(str, _Dumper.represent_str)


def save_calibration(
    calibration: Calibration, path: PathLike, *, length_unit: str = "mm", comment: str = ""
) -> None:
    """Write a calibration file, with `comment` at its top. One that could not be read back is an error."""
    content = calibration_document(calibration, length_unit=length_unit)
    load_calibration(content)
    remarks = ["".join(filter(str.isprintable, line)) for line in comment.splitlines()]
    text = yaml.dump(
        content, Dumper=_Dumper, sort_keys=False, default_flow_style=False, allow_unicode=True, width=1000
    )
    if len(text) > MAX_YAML_BYTES - 2**16:
        raise InputError(
            f"{path}: this would pass the limit of {MAX_YAML_BYTES // 2**20} MiB. Import a smaller region."
        )
    with atomic_write(path) as stream:
        stream.write("".join(f"# {line}".rstrip() + "\n" for line in remarks) + text)
