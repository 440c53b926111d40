"""The `potentials` of a calibration file, which let it hold away from the RF null. Lengths are in metres."""

from __future__ import annotations

import base64
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from calibrations.control_potentials import ControlPotentials
from calibrations.geometry import SurfacePotentials
from calibrations.potentials import Potentials
from calibrations.shapes import Polygon, Sector, Shape
from calibrations.sources import SourcePotentials
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.text import fields
from waveforms.files.text.documents import EntryError, Schema

MAKE_AGAIN = "Make the calibration again from its source."


def _read_shape(value: Any) -> Shape:
    """One line of text for each shape: a chip's corners, as YAML lists, would take seconds to read."""
    try:
        words = value.split()
        hole = words[0] == "hole"
        kind, numbers = words[hole], np.array(words[hole + 1 :], dtype=float)
        if (np.abs(numbers) < 1e3).all():
            if kind == "polygon":
                return Polygon(numbers.reshape(-1, 2), hole, verify=False)
            if kind == "sector":
                radii, angles, centre = map(tuple, numbers.reshape(3, 2).tolist())
                return Sector(radii, angles, centre, hole)
    except (AttributeError, IndexError, ValueError):
        pass
    raise InputError(f"this is not an outline. {MAKE_AGAIN}")


def _shape_text(shape: Shape) -> str:
    polygon = isinstance(shape, Polygon)
    numbers = shape.corners if isinstance(shape, Polygon) else [shape.radii, shape.angles, shape.centre]
    words = ["hole"] * shape.hole + ["polygon" if polygon else "sector"]
    return " ".join([*words, *map(repr, np.ravel(numbers).astype(float).tolist())])


Outlines = Annotated[
    list[Annotated[Shape, fields.Reader(_read_shape, {"type": "string"}, _shape_text)]], Field(min_length=1)
]


class SurfaceEntry(Schema):
    """The outlines of gapless electrodes in the plane z = 0."""

    kind: Literal["surface"]
    origin: fields.Vector = Field(description="The RF null, in m.")
    rf: Outlines
    electrodes: dict[fields.Name, Outlines]

    def potentials(self) -> Potentials:
        if self.origin[2] <= 0:
            raise EntryError(f"the RF null must lie above the electrodes. {MAKE_AGAIN}", "origin")
        return SurfacePotentials(self.electrodes, self.rf, self.origin)


def _unpack(value: Any) -> Array:
    try:
        numbers = np.frombuffer(base64.b64decode("".join(value.split()), validate=True), "<f8")
        if len(numbers) and (np.abs(numbers) < 1e30).all():
            return numbers
    except (AttributeError, ValueError):
        pass
    raise InputError(f"these packed numbers are damaged. {MAKE_AGAIN}")


def pack(numbers: Array) -> str:
    return base64.b64encode(np.asarray(numbers, "<f8").tobytes()).decode()


Packed = Annotated[Array, fields.Reader(_unpack, {"type": "string", "contentEncoding": "base64"}, pack)]


class SourcesEntry(Schema):
    """Fitted point sources. Packed numbers are little-endian doubles in base64."""

    kind: Literal["grid", "control-file"]
    origin: fields.Vector = Field(description="The RF null, in m.")
    height: Annotated[float, fields.number(positive=True)] = Field(description="To the electrodes, in m.")
    faces: Packed = Field(description="a, b, c, d for each face: it holds where ax + by + cz + d ≤ 0.")
    sources: Packed = Field(description="x, y, z of each.")
    electrodes: dict[fields.Name, Packed] = Field(description="Each source's potential times its distance.")
    rf: Packed | None = None
    detour: fields.Number | None = Field(
        None, description="How far a transport may leave a control file's patterns."
    )

    def potentials(self) -> Potentials:
        columns = [
            *self.electrodes.values(),
            np.zeros(len(self.sources) // 3) if self.rf is None else self.rf,
        ]
        if len(self.faces) % 4 or any(3 * len(column) != len(self.sources) for column in columns):
            raise EntryError(f"some of the packed numbers are missing. {MAKE_AGAIN}")
        kind = (
            SourcePotentials if self.kind == "grid" else partial(ControlPotentials, detour=self.detour or 0.0)
        )
        return kind(
            tuple(self.electrodes),
            self.origin,
            self.height,
            self.sources.reshape(-1, 3),
            np.column_stack(columns),
            self.faces.reshape(-1, 4),
        )


PotentialsEntry = Annotated[SurfaceEntry | SourcesEntry, fields.ByKind()]


def potentials_document(potentials: Potentials) -> dict[str, Any]:
    if isinstance(potentials, SourcePotentials):
        *columns, rf = potentials.weights.T
        control = (
            {"kind": "control-file", "detour": potentials.detour}
            if isinstance(potentials, ControlPotentials)
            else {}
        )
        return {
            "kind": "grid",
            **control,
            "origin": potentials.origin.tolist(),
            "height": potentials.height,
            "faces": pack(potentials.faces),
            "sources": pack(potentials.sources),
            "electrodes": dict(zip(potentials.electrodes, map(pack, columns), strict=True)),
        } | ({"rf": pack(rf)} if rf.any() else {})
    if not isinstance(potentials, SurfacePotentials):
        raise InputError(
            f"calibration: a file cannot hold potentials of the kind {type(potentials).__name__}."
        )
    return {
        "kind": "surface",
        "origin": potentials.origin.tolist(),
        "rf": [*map(_shape_text, potentials.rf)],
        "electrodes": {name: [*map(_shape_text, shapes)] for name, shapes in potentials.outlines.items()},
    }
