"""From a chip's outlines, and the options that say which is the RF, to a calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon, Shape
from waveforms.errors import InputError
from waveforms.files.lab.checks import (
    agreed_length,
    electrode_names,
    length_scale,
    positive_option,
    split_list,
)
from waveforms.files.lab.findings import Findings
from waveforms.files.lab.formats import JSON, OUTLINES, file_format
from waveforms.files.lab.gaps import gap_widths, split_gaps
from waveforms.files.lab.geometry_file import geometry_shapes, read_geometry, surface_findings
from waveforms.files.lab.mask_files import mask_outlines
from waveforms.files.lab.outline_files import Outlines, json_outlines, read_json
from waveforms.files.text import fields
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.wording import blaming, listed, offer, quoted

# Between electrodes, a space wider than this share of the ion's height is taken for grounded metal.
_WIDEST_GAP = 0.3
_MOST_CORNERS = 200_000


@dataclass(frozen=True)
class OutlineOptions:
    """What a file of outlines does not say, as typed."""

    length_unit: str | None = None
    rf_electrode: str | None = None
    rf_frequency: str | None = None
    rf_amplitude: str | None = None
    near: str | None = None
    gap: str | None = None
    layer: str | None = None
    cell: str | None = None
    each_polygon: bool | None = None

    def refuse(self, what: str, *names: str) -> None:
        if given := [name for name in names if getattr(self, name) is not None]:
            raise InputError(f"--{given[0].replace('_', '-')} does not apply to {what}. Leave it out.")


def import_outlines(path: Path, options: OutlineOptions) -> Findings:
    """The calibration at the RF null of a geometry file, or of outlines in JSON, GDS or OASIS."""
    if (read := _read_outlines(path, options)) is None:
        return read_geometry(path)
    outlines, unit = read
    try:
        findings = _calibrate(path, outlines, unit, options)
    except InputError as error:
        # How the drawing was read is often the cause.
        raise InputError("\n".join([str(error), *outlines.warnings])) from None
    return replace(findings, warnings=(*outlines.warnings, *findings.warnings))


def read_electrodes(path: Path, options: OutlineOptions) -> tuple[dict[str, list[Shape]], tuple[str, ...]]:
    """Each electrode's shapes, in m and with the gaps still open, and warnings of how they were read."""
    if (read := _read_outlines(path, options)) is None:
        return geometry_shapes(path), ()
    outlines, unit = read
    with blaming(str(path)):
        return {name: _shapes(area, unit) for name, area in outlines.areas.items()}, outlines.warnings


def _read_outlines(path: Path, options: OutlineOptions) -> tuple[Outlines, float] | None:
    """With their unit in m, or None for a geometry file."""
    kind = file_format(path)
    if kind not in OUTLINES or (kind == JSON and _is_geometry(path)):
        options.refuse("a geometry file, which says it all", *vars(options))
        return None
    if kind == JSON:
        options.refuse("JSON", "layer", "cell", "each_polygon")
        outlines = json_outlines(path)
    else:
        outlines = mask_outlines(path, kind, options.cell, options.layer, bool(options.each_polygon))
    with blaming(str(path)):
        unit = length_scale(agreed_length([outlines.length_unit], options.length_unit))
        electrode_names(list(outlines.areas), len(outlines.areas))
    return replace(outlines, warnings=tuple(f"{path}: {warning}" for warning in outlines.warnings)), unit


def _calibrate(path: Path, outlines: Outlines, unit: float, options: OutlineOptions) -> Findings:
    names = list(outlines.areas)
    if not (options.rf_electrode and options.rf_frequency and options.rf_amplitude):
        raise InputError(
            f"{path}: outlines do not say what the RF is. Give --rf-electrode, --rf-frequency and "
            "--rf-amplitude, zero to peak. "
            + " ".join([f"The electrodes are {listed(names)}.", *outlines.remarks[:40]])
            + " `calibration geometry --plot chip.png` draws them."
        )
    rf_names = [options.rf_electrode] if options.rf_electrode in names else split_list(options.rf_electrode)
    rf_names = [copy for name in rf_names for copy in outlines.copies.get(name, [name])]
    for name in set(rf_names or [""]) - set(names):
        raise InputError(f"--rf-electrode: there is no {quoted(name)} in {path}.{offer(name, names)}")
    if set(rf_names) == set(names):
        raise InputError(f"{path}: there is no electrode beside the RF. Add the DC electrodes' outlines.")
    frequency = positive_option(options.rf_frequency, "frequency", "--rf-frequency")
    amplitude = positive_option(options.rf_amplitude, "voltage", "--rf-amplitude")
    near = _near(options.near)

    def trap_of(areas: dict[str, Any]) -> SurfaceTrap:
        shapes = {name: _shapes(area, unit) for name, area in areas.items()}
        rf = [shape for name in dict.fromkeys(rf_names) for shape in shapes.pop(name)]
        return SurfaceTrap(shapes, rf, frequency, amplitude, near, verify=False)

    widest = None if options.gap is None else _gap(options.gap) / unit
    with blaming(str(path)):
        areas, remark = _without_gaps(outlines.areas, trap_of(outlines.areas).null()[2] / unit, widest, unit)
        findings = surface_findings(trap_of(areas))
    joined = [
        f"{name} is {len(area.geoms)} separate pieces with that name."
        for name, area in outlines.areas.items()
        if len(getattr(area, "geoms", ())) > 1
    ]
    return replace(findings, remarks=(*outlines.remarks, *joined, remark, *findings.remarks))


def _is_geometry(path: Path) -> bool:
    """JSON is YAML too, so a geometry file may be written in it."""
    try:
        content = read_json(path)
    except InputError as error:
        if "shapes" in path.read_text(encoding="utf-8", errors="replace"):
            return True
        raise error
    return isinstance(content, dict) and isinstance(content.get("rf"), dict) and "shapes" in content["rf"]


def _without_gaps(areas: dict[str, Any], height: float, widest: float | None, unit: float) -> tuple[Any, str]:
    widths = gap_widths(areas, 1.001 * (widest or _WIDEST_GAP * height))
    if widest == 0 or (widest is None and not (widths and widths[0])) or (widths and not any(widths)):
        return areas, "The outlines are taken as they are, and all between them as ground."
    widths = widths or [widest or 0.0]
    # Spaces much wider than the usual gap have ground in them.
    widest = widest or min(_WIDEST_GAP * height, 3 * widths[0])
    widths = [width for width in widths if width <= 1.001 * widest]
    return split_gaps(areas, widths, widest), (
        f"Split the gaps of up to {widest * unit * 1e6:.3g} µm between their sides; most are "
        f"{widths[0] * unit * 1e6:.3g} µm. Wider spaces are taken as ground."
    )


def _shapes(area: Any, unit: float) -> list[Shape]:
    import shapely

    if shapely.get_num_coordinates(area) > _MOST_CORNERS:
        raise InputError(f"an outline has over {_MOST_CORNERS:,} corners. Export it with fewer.")
    tolerance = 1e-9 * area.length
    shapes: list[Shape] = []
    for part in shapely.get_parts(area):
        for index, ring in enumerate(shapely.get_rings(part)):
            if (polygon := shapely.Polygon(ring)).area > 1e2 * tolerance * polygon.length:
                corners = np.array(polygon.simplify(tolerance).exterior.coords)[:-1]
                shapes.append(Polygon((unit * corners).round(15), index > 0, verify=False))
    if not shapes:
        raise InputError("an outline has no area. Check its corners and its holes.")
    return shapes


def _gap(text: str) -> float:
    with blaming("--gap"):
        return fields.quantity("length", signed=False).read(text)


def _near(text: str | None) -> tuple[float, float]:
    with blaming("--near"):
        items = [parse_quantity(item, "length") for item in split_list(text or "0,0")]
        if len(items) != 2:
            raise InputError(f"{quoted(text)} is not a point on the chip. Write it as in `100um,0um`.")
    return items[0], items[1]
