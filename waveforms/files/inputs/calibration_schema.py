"""The keys of a calibration file."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from calibrations.calibration import Calibration, RfDrive
from calibrations.multipoles import TERMS
from calibrations.potentials import Potentials
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.calibration_fitted import FittedEntry
from waveforms.files.inputs.calibration_potentials import PotentialsEntry
from waveforms.files.text import fields
from waveforms.files.text.documents import FORMAT, EntryError, FileSchema, Schema
from waveforms.files.text.limits import MAX_ELECTRODES
from waveforms.files.text.units import unit_scale
from waveforms.files.text.wording import offer

FORMAT_WITH_POTENTIALS, FORMAT_WITH_FIT = 2, 3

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
    """The derivatives, at the ion, of this electrode's potential per volt."""

    gradient: fields.Vector = Field(description="First derivatives along x, y and z, per length_unit.")
    curvature: Curvature = Field(description="Second derivatives, per length_unit squared.")


class StrayEntry(Schema):
    """The potential at the ion with every electrode at 0 V."""

    gradient: fields.Vector | None = Field(None, description="In volts per length_unit.")
    curvature: Curvature | None = Field(None, description="In volts per length_unit squared.")
    volts: dict[fields.Name, fields.Number] | None = Field(
        None, description="Those of the `potentials` that are a part of it, and their voltages."
    )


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

    newest_format: ClassVar[int] = FORMAT_WITH_FIT

    format: Any = Field(
        FORMAT,
        description="The version of the file format: 2 with `potentials`, and 3 with `fitted`.",
        json_schema_extra={"enum": [FORMAT, FORMAT_WITH_POTENTIALS, FORMAT_WITH_FIT]},
    )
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
    potentials: PotentialsEntry | None = Field(
        None, description="The field away from the RF null, as a `calibration` command writes it."
    )

    fitted: FittedEntry | None = Field(
        None, description="What `calibration fit` has changed in the `potentials`."
    )

    @property
    def oldest_format(self) -> int:
        return FORMAT_WITH_FIT if self.fitted else FORMAT_WITH_POTENTIALS if self.potentials else FORMAT

    def _potentials(self) -> Potentials | None:
        if self.fitted and not self.potentials:
            raise EntryError("this corrects the `potentials`, and there are none. Delete it too.", "fitted")
        try:
            drawn = self.potentials.potentials() if self.potentials else None
        except EntryError as error:
            raise EntryError(str(error), "potentials", *error.key) from None
        try:
            return self.fitted.potentials(drawn) if self.fitted and drawn else drawn
        except EntryError as error:
            raise EntryError(str(error), "fitted", *error.key) from None

    @model_validator(mode="after")
    def _potentials_fit(self) -> Self:
        known = potentials.electrodes if (potentials := self._potentials()) else ()
        keys = [("electrodes", name) for name in self.electrodes if self.potentials]
        for key in [*keys, *(("stray", "volts", name) for name in (self.stray and self.stray.volts) or ())]:
            if key[-1] not in known:
                raise EntryError(
                    "`potentials` has no electrode of this name. Rename it there too, or delete `potentials` "
                    "to keep a calibration that holds only near the RF null.",
                    *key,
                )
        return self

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
            self._potentials(),
            stray.volts or {},
        )
