"""The calibration file: reading it, and writing it for people to read."""

from __future__ import annotations

import re
from decimal import Decimal
from typing import Annotated, Any, Self

import numpy as np
import yaml
from pydantic import Field, model_validator

from calibrations.calibration import Calibration, Ion, RfDrive
from calibrations.multipoles import TERMS
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files import fields
from waveforms.files.documents import FORMAT, Document, EntryError, FileSchema, Schema, Source, read_document
from waveforms.files.ions import ion_document, parse_ion
from waveforms.files.limits import MAX_ELECTRODES
from waveforms.files.quantities import format_quantity
from waveforms.files.text import PathLike, offer
from waveforms.files.units import unit_scale
from waveforms.files.writing import atomic_write

_ASYMMETRY = 1e-6
_Q_TRACE = 0.05
_MATRIX_SCHEMA = fields.array(3, 3).schema


def _read_symmetric(value: Any) -> Array:
    matrix = fields.read_array(value, (3, 3))
    difference = np.abs(matrix - matrix.T)
    if difference.max() > _ASYMMETRY * np.abs(matrix).max():
        i, j = divmod(int(difference.argmax()), 3)
        raise EntryError(
            f"the matrix is not symmetric: its {'xyz'[i]}{'xyz'[j]} entry is {matrix[i, j]:.10g}, but "
            f"{'xyz'[j]}{'xyz'[i]} is {matrix[j, i]:.10g}. Second derivatives are, so mend the wrong one."
        )
    return (matrix + matrix.T) / 2


def _read_q(value: Any) -> Array:
    diagonal = not fields.is_list(value) or not any(map(fields.is_list, value))
    q = np.diag(fields.read_array(value, (3,))) if diagonal else _read_symmetric(value)
    if abs(np.trace(q)) > _Q_TRACE * np.abs(q).max():
        raise InputError(
            f"the three q values sum to {np.trace(q):.3g}, but Laplace's equation makes them sum to zero. "
            "Give their signs: [q, -q, 0] for a linear trap along z, or [q, q, -2q] for a ring."
        )
    return q


Curvature = Annotated[Array, fields.Reader(_read_symmetric, _MATRIX_SCHEMA, np.ndarray.tolist)]
MathieuQ = Annotated[
    Array, fields.Reader(_read_q, {"anyOf": [fields.array(3).schema, _MATRIX_SCHEMA]}, np.ndarray.tolist)
]


class ElectrodeEntry(Schema):
    """The potential that one volt makes at the ion."""

    gradient: fields.Vector = Field(description="First derivatives along x, y and z, per length_unit.")
    curvature: Curvature = Field(description="Second derivatives, per length_unit squared.")


class StrayEntry(Schema):
    """The potential at the ion with every electrode at 0 V."""

    gradient: fields.Vector | None = Field(None, description="In volts per length_unit.")
    curvature: Curvature | None = Field(None, description="In volts per length_unit squared.")


class RfEntry(Schema):
    """The RF drive: its frequency, and either amplitude with curvature, or q."""

    frequency: fields.Frequency
    amplitude: Annotated[float, fields.quantity("voltage", signed=False)] | None = Field(
        None, description="Zero to peak."
    )
    curvature: Curvature | None = Field(None, description="Of one volt of RF, per length_unit squared.")
    q: MathieuQ | None = Field(
        None, description="Mathieu q along x, y and z with signs, or the whole matrix."
    )
    ion: fields.Species | None = Field(None, description="The ion that q holds for.")

    @model_validator(mode="after")
    def _has_one_strength(self) -> Self:
        for key in ("amplitude", "curvature"):
            if (getattr(self, key) is None) == (self.q is None):
                fault = "is missing" if self.q is None else "is given beside `q`"
                raise EntryError(f"this {fault}. Give either `amplitude` with `curvature`, or `q`.", key)
        if self.ion and self.q is None:
            raise EntryError("this says which ion `q` holds for, and there is no `q`. Remove it.", "ion")
        return self


class CalibrationFile(FileSchema):
    """What one volt on each electrode, and the RF drive, make at the ion."""

    length_unit: fields.LengthUnit = Field(description="The unit of length in every gradient and curvature.")
    rf: RfEntry | None = None
    electrodes: dict[fields.Name, ElectrodeEntry] = Field(min_length=1, max_length=MAX_ELECTRODES)
    stray: StrayEntry | None = None
    valid_radius: fields.PositiveLength | None = Field(
        None, description="How far from the RF null this holds."
    )
    span: dict[fields.Name, Annotated[Array, fields.array(None)]] | None = Field(
        None, description="Each electrode's voltage in each of the only patterns whose effect is known."
    )
    unknown: list[Annotated[str, fields.choice(*TERMS)]] | None = Field(
        None, description="The terms of the potential that this calibration says nothing about."
    )

    @model_validator(mode="after")
    def _span_fits(self) -> Self:
        if self.span is not None:
            for name, row in self.span.items():
                if name not in self.electrodes:
                    raise EntryError(
                        f"there is no such electrode.{offer(name, self.electrodes)}", "span", name
                    )
                if len(row) != len(next(iter(self.span.values()))):
                    raise EntryError("every electrode needs one number for each pattern.", "span", name)
            for name in self.electrodes:
                if name not in self.span:
                    raise EntryError("this is missing. Every electrode needs a row.", "span", name)
        return self

    def calibration(self) -> Calibration:
        length = unit_scale(self.length_unit, "length")
        rf, stray = self.rf, self.stray or StrayEntry.model_construct()
        drive = None
        if rf:
            per_volt = None if rf.curvature is None else rf.curvature / length**2
            drive = RfDrive(rf.frequency, rf.amplitude, per_volt, rf.q, rf.ion)
        return Calibration(
            tuple(self.electrodes),
            np.array([entry.gradient for entry in self.electrodes.values()]) / length,
            np.array([entry.curvature for entry in self.electrodes.values()]) / length**2,
            drive,
            np.zeros(3) if stray.gradient is None else stray.gradient / length,
            np.zeros((3, 3)) if stray.curvature is None else stray.curvature / length**2,
            self.valid_radius,
            None if self.span is None else np.array([self.span[name] for name in self.electrodes]),
            tuple(self.unknown or ()),
        )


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
    if np.any(calibration.stray_gradient) or np.any(calibration.stray_curvature):
        content["stray"] = potential(calibration.stray_gradient, calibration.stray_curvature)
    if calibration.valid_radius is not None:
        content["valid_radius"] = _in_unit(calibration.valid_radius, "um", "length")
    if calibration.span is not None:
        content["span"] = dict(zip(names, np.asarray(calibration.span).tolist(), strict=True))
    if calibration.unknown:
        content["unknown"] = list(calibration.unknown)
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
        return self.represent_sequence("tag:yaml.org,2002:seq", data, not isinstance(data[0], list))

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
    with atomic_write(path) as stream:
        stream.write("".join(f"# {line}".rstrip() + "\n" for line in remarks) + text)
