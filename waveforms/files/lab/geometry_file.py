"""The geometry file: the outlines of a surface trap's electrodes."""

from __future__ import annotations

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from calibrations.geometry import SurfaceTrap, expand
from calibrations.shapes import Polygon, Sector, Shape
from waveforms.arrays import Array
from waveforms.files.lab.checks import position_text
from waveforms.files.lab.findings import Findings
from waveforms.files.text import fields
from waveforms.files.text.documents import Document, FileSchema, Schema, Source, read_document
from waveforms.files.text.limits import MAX_ELECTRODES
from waveforms.files.text.units import unit_scale

_MOST_SHAPES = 256
_MOST_CORNERS = 1000

TwoNumbers = Annotated[tuple[float, float], fields.several(fields.number(), 2)]


class ShapeEntry(Schema):
    hole: fields.Flag = Field(False, description="Cut this shape out of the electrode's other shapes.")


class PolygonEntry(ShapeEntry):
    """Corners [x, y], in order around the outline."""

    kind: Literal["polygon"]
    corners: list[TwoNumbers] = Field(min_length=3, max_length=_MOST_CORNERS)

    def shape(self, unit: float) -> Shape:
        return Polygon(unit * np.array(self.corners), self.hole)


class RectangleEntry(ShapeEntry):
    """The area between two values of x and two of y."""

    kind: Literal["rectangle"]
    x: TwoNumbers
    y: TwoNumbers

    def shape(self, unit: float) -> Shape:
        return Polygon(unit * np.array([np.repeat(self.x, 2), [*self.y, *self.y[::-1]]]).T, self.hole)


class DiscEntry(ShapeEntry):
    """A filled circle."""

    kind: Literal["disc"]
    radius: fields.Number
    centre: TwoNumbers = (0.0, 0.0)

    def shape(self, unit: float) -> Shape:
        return Sector((0.0, unit * self.radius), centre=_scaled(self.centre, unit), hole=self.hole)


class RingEntry(ShapeEntry):
    """The area between two radii and, for a sector, anticlockwise between two angles from +x."""

    kind: Literal["ring"]
    radii: TwoNumbers
    angles: Annotated[tuple[float, float], fields.several(fields.quantity("angle"), 2)] = (0.0, 2 * np.pi)
    centre: TwoNumbers = (0.0, 0.0)

    def shape(self, unit: float) -> Shape:
        return Sector(_scaled(self.radii, unit), self.angles, _scaled(self.centre, unit), self.hole)


AnyShape = Annotated[PolygonEntry | RectangleEntry | DiscEntry | RingEntry, fields.ByKind()]
Shapes = Annotated[list[AnyShape], Field(min_length=1, max_length=_MOST_SHAPES), fields.OneOrMany()]


class RfElectrodeEntry(Schema):
    """The RF electrode and its drive."""

    frequency: fields.Frequency
    amplitude: Annotated[float, fields.quantity("voltage", positive=True)] = Field(
        description="Zero to peak."
    )
    shapes: Shapes


class GeometryFile(FileSchema):
    """Gapless electrodes in the plane z = 0. The rest of the plane is grounded."""

    length_unit: fields.LengthUnit = Field(description="The unit of every coordinate and radius.")
    rf: RfElectrodeEntry
    electrodes: dict[fields.Name, Shapes] = Field(min_length=1, max_length=MAX_ELECTRODES)
    near: TwoNumbers = Field((0.0, 0.0), description="A point [x, y] under the ion, to choose among nulls.")
    valid_radius: fields.PositiveLength | None = Field(None, description="Copied to the calibration.")


def read_geometry(source: Source) -> Findings:
    """The calibration at the RF null of a geometry file."""
    document, content, unit = _content(source)
    electrodes, rf = _outlines(document, content, unit)
    with document.at():
        drive = content.rf.frequency, content.rf.amplitude
        trap = SurfaceTrap(electrodes, rf, *drive, _scaled(content.near, unit), content.valid_radius)
        return surface_findings(trap)


def geometry_shapes(source: Source) -> dict[str, list[Shape]]:
    """All electrodes of a geometry file, the RF among them, even if they overlap."""
    electrodes, rf = _outlines(*_content(source))
    return {**electrodes, "RF (driven)" if "RF" in electrodes else "RF": rf}


def _content(source: Source) -> tuple[Document, GeometryFile, float]:
    document = read_document(source, "geometry")
    content = document.validate(GeometryFile)
    return document, content, unit_scale(content.length_unit, "length")


def _outlines(
    document: Document, content: GeometryFile, unit: float
) -> tuple[dict[str, list[Shape]], list[Shape]]:
    electrodes = {
        name: _shapes(document, unit, one, "electrodes", name) for name, one in content.electrodes.items()
    }
    return electrodes, _shapes(document, unit, content.rf.shapes, "rf", "shapes")


def surface_findings(trap: SurfaceTrap) -> Findings:
    null = trap.null()
    null[np.abs(null) < 1e-12 * null[2]] = 0
    remark = f"The RF null is at {position_text(null, 6)}."
    return Findings(
        trap.calibration(null), "mm", (remark,), _field_left(trap, null), {"position": null.tolist()}
    )


def _shapes(document: Document, unit: float, entries: list[AnyShape], *key: str) -> list[Shape]:
    shapes = []
    for index, entry in enumerate(entries):
        with document.at(*key, index):
            shapes.append(entry.shape(unit))
    return shapes


def _field_left(trap: SurfaceTrap, null: Array) -> tuple[str, ...]:
    gradient, curvature = expand(trap.rf, null)
    if np.linalg.norm(gradient) < 1e-6 * null[2] * np.linalg.norm(curvature, 2):
        return ()
    field = trap.amplitude * np.linalg.norm(gradient)
    return (f"an RF field of {field:.3g} V/m is left along the trap's axis.",)


def _scaled(pair: tuple[float, float], unit: float) -> tuple[float, float]:
    return pair[0] * unit, pair[1] * unit
