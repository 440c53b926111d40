"""Electrodes from GDS and OASIS masks: which polygons belong together, and which label names them."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from waveforms.errors import InputError
from waveforms.files.lab.checks import split_list
from waveforms.files.lab.formats import GDS, library, reading
from waveforms.files.lab.outline_files import Outlines
from waveforms.files.text.fields import read_name
from waveforms.files.text.limits import MAX_NESTING
from waveforms.files.text.wording import blaming, listed, offer, quoted

_MOST_POLYGONS = 100_000
# Rounding a curve's corners to the mask's grid leaves slivers and loops up to this share of a polygon.
_SLIVER = 1e-4


@dataclass(frozen=True, eq=False)
class _Label:
    """`name` is the `text`, with a number if it is one of the copies of a cell."""

    text: str
    name: str
    layer: int
    point: Any


@dataclass(frozen=True, eq=False)
class _Piece:
    """Connected metal on a `layer`. Its `patches` touch along their edges, and do not overlap."""

    area: Any
    patches: list[Any]
    layer: int


Named = list[tuple[Any, _Label | None]]


def mask_outlines(
    path: Path, kind: str, cell: str | None, layers: str | None, each_polygon: bool
) -> Outlines:
    """Each connected area of metal is an electrode, unless its labels or `each_polygon` part it."""
    gdstk, _ = library("gdstk", "GDS files"), library("shapely", "outlines")
    with reading(path, kind), warnings.catch_warnings(action="ignore"):
        mask = (gdstk.read_gds if kind == GDS else gdstk.read_oas)(str(path))
    with blaming(str(path)):
        top = _top_cell(mask, cell)
        by_layer = defaultdict(list)
        for polygon in top.get_polygons():
            if len(polygon.points) > 2:
                by_layer[f"{polygon.layer}/{polygon.datatype}"].append(polygon)
        groups = _chosen_layers(sorted(by_layer), layers)
        pieces, overlaps = [], []
        # Layers are kept apart, since the electrodes of a gapless drawing touch.
        for keys in groups:
            found, places = _pieces([polygon for key in keys for polygon in by_layer[key]])
            pieces += found
            overlaps += places
        if each_polygon:
            pieces = [_Piece(patch, [patch], piece.layer) for piece in pieces for patch in piece.patches]
        other_metal = {polygons[0].layer for polygons in by_layer.values()}
        other_metal -= {by_layer[key][0].layer for keys in groups for key in keys}
        named, doubts = _assign(pieces, _labels(top), other_metal)
        outlines = _outlines(named, f"{mask.unit * 1e6:.12g} um")
    remarks = [f"The layers {listed(keys)} are taken as one." for keys in groups if len(keys) > 1]
    if overlaps:
        (doubts if each_polygon else remarks).append(
            f"Polygons that overlap are one piece: {listed(overlaps)}."
        )
    return replace(outlines, remarks=(*remarks, *outlines.remarks), warnings=(*doubts, *outlines.warnings))


def _top_cell(mask: Any, name: str | None) -> Any:
    cells = {cell.name: cell for cell in (mask.cells if name else mask.top_level())}
    cells = {key: cell for key, cell in cells.items() if not key.startswith("$$$")}
    if name not in cells and (name or len(cells) != 1):
        fault = f"there is no cell {quoted(name)}" if name else f"there are {len(cells)} top cells"
        raise InputError(f"{fault}. Give `calibration geometry` a --cell.{offer(name or '', cells)}")
    top = cells[name or next(iter(cells))]
    if _count(top, {}, 0) > _MOST_POLYGONS:
        raise InputError(f"the cell has over {_MOST_POLYGONS:,} polygons. Export the electrodes alone.")
    return top


def _count(cell: Any, counts: dict[str, float], depth: int) -> float:
    """The polygons and labels that flattening a cell would make. One that holds itself has no end."""
    if isinstance(cell, str):
        raise InputError(
            f"the drawing places the cell {quoted(cell)}, which is missing from the file. Export it with all "
            "its cells, or remove that reference."
        )
    if depth > MAX_NESTING:
        return np.inf
    if cell.name not in counts:
        inner = sum(
            max(1, placed.repetition.size) * _count(placed.cell, counts, depth + 1)
            for placed in cell.references
        )
        drawn = (*cell.polygons, *cell.paths, *cell.labels)
        counts[cell.name] = sum(max(1, item.repetition.size) for item in drawn) + inner
    return counts[cell.name]


def _chosen_layers(keys: list[str], layers: str | None) -> list[list[str]]:
    wanted = dict.fromkeys(split_list(layers or ""))
    chosen = [[key for key in keys if layer in (key, key.partition("/")[0])] for layer in wanted]
    if not all(chosen) or (not wanted and len(keys) != 1):
        raise InputError(
            f"the layers with polygons are {listed(keys) or 'none'}. Give `calibration geometry` the --layer "
            "that holds the electrodes."
        )
    return chosen or [keys]


def _pieces(polygons: list[Any]) -> tuple[list[_Piece], list[str]]:
    """Also gives the places where overlapping polygons were joined."""
    import shapely

    areas = np.array([area for area in map(_area, polygons) if area.area], dtype=object)
    if not len(areas):
        raise InputError(f"the polygons on layer {polygons[0].layer} have no area. Check the --layer.")
    first, second = shapely.STRtree(areas).query(areas, "intersects")
    first, second = first[first < second], second[first < second]
    sizes, shared = shapely.area(areas), shapely.area(shapely.intersection(areas[first], areas[second]))
    overlap = shared > _SLIVER * np.minimum(sizes[first], sizes[second])
    links = coo_array((np.ones(overlap.sum()), (first[overlap], second[overlap])), (len(areas),) * 2)
    members = defaultdict(list)
    for area, group in zip(areas, connected_components(links, directed=False)[1], strict=True):
        members[group].append(area)
    patches = shapely.get_parts([shapely.union_all(group) for group in members.values()])
    inside = shapely.STRtree(shapely.point_on_surface(patches))
    pieces = [
        _Piece(area, list(patches[inside.query(area, "contains")]), polygons[0].layer)
        for area in shapely.get_parts(shapely.union_all(patches))
    ]
    return pieces, [f"{len(group)} at {_place(group[0])}" for group in members.values() if len(group) > 1]


def _area(polygon: Any) -> Any:
    """An outline may run in to a hole and back along the same line, but it must not cross itself."""
    import shapely

    drawn = shapely.Polygon(polygon.points)
    if drawn.is_valid:
        return drawn
    area, whole = drawn.buffer(0), shapely.make_valid(drawn).buffer(0)
    if (lost := whole - area).area > _SLIVER * whole.area:
        raise InputError(
            f"a polygon on layer {polygon.layer} crosses itself beside {_place(lost)}, so its inside is not "
            "defined. Draw its corners in order around it, or draw it as two."
        )
    return area


def _labels(top: Any) -> list[_Label]:
    """The copies of a cell are separate electrodes, so their labels are numbered by rising x, then y."""
    import shapely

    cells = (top, *top.dependencies(True))
    drawn = Counter((label.text, label.layer) for cell in cells for label in cell.labels)
    placed = sorted({(*np.round(label.origin, 9), label.text, label.layer) for label in top.get_labels()})
    copies, texts = Counter(entry[2:] for entry in placed), {text for text, _ in drawn}
    numbers, labels = Counter[tuple[str, int]](), []
    for x, y, text, layer in placed:
        name = text
        while copies[text, layer] > drawn[text, layer] and name in texts:
            numbers[text, layer] += 1
            name = f"{text}_{numbers[text, layer]}"
        labels.append(_Label(text.strip(), name.strip(), layer, shapely.Point(x, y)))
    return labels


def _assign(pieces: list[_Piece], labels: list[_Label], other_metal: set[int]) -> tuple[Named, list[str]]:
    """Each electrode's areas with their labels, and warnings of what was merged or passed over."""
    import shapely

    tree = shapely.STRtree([label.point for label in labels])
    lying = [[labels[k] for k in sorted(tree.query(piece.area, "intersects"))] for piece in pieces]
    native = [
        [label for label in found if label.layer == piece.layer]
        for piece, found in zip(pieces, lying, strict=True)
    ]
    taken = {label.text for found in native for label in found}
    named: Named = []
    merged, used = [], set()
    for piece, found, chosen in zip(pieces, lying, native, strict=True):
        # Text often has a layer to itself. It yields to the metal's own labels, and never joins two pieces
        # that those keep apart.
        foreign = [label for label in found if label.text not in taken]
        chosen = chosen + [
            label for label in foreign if not chosen and not (taken and label.layer in other_metal)
        ]
        used |= set(chosen)
        parts = _parted(piece, chosen)
        named += parts
        merged += [piece] * (len(parts) < len(piece.patches))
    _require_one_side(named)
    doubts = []
    if merged:
        places = listed(f"{len(piece.patches)} at {_place(piece.area)}" for piece in merged)
        doubts.append(
            f"polygons that touch are taken as one electrode: {places}. If each is an electrode, as in a "
            "gapless drawing, give --each-polygon or label them."
        )
    idle = [label for label in labels if label not in used]
    borrowed = [label for label in labels if label in used and label.layer in other_metal]
    for fault, group in (
        ("lie on no electrode, or belong to another layer, and name nothing", idle),
        ("are on a layer with other metal, but name electrodes", borrowed),
    ):
        if group:
            places = listed(
                f"{quoted(label.text)} at {_place(label.point)} on layer {label.layer}" for label in group
            )
            doubts.append(f"these labels {fault}: {places}.")
    return named, doubts


def _outlines(named: Named, length_unit: str) -> Outlines:
    import shapely

    remarks: list[str] = []
    areas, copies = defaultdict(list), defaultdict(list)
    for area, label in sorted(named, key=lambda entry: (entry[0].centroid.x, entry[0].centroid.y)):
        name = read_name(label.name) if label else f"unnamed{len(remarks) + 1}"
        if label is None:
            remarks.append(f"{name} is the metal at {_place(area)}, which has no label.")
        elif label.name != label.text:
            copies[label.text].append(name)
        areas[name].append(area)
    doubts = tuple(
        f"the cell labelled {quoted(text)} is placed several times, and its copies are the separate "
        f"electrodes {listed(names)}. If they are wired together, give them one channel in the rig."
        for text, names in copies.items()
    )
    whole = {name: shapely.union_all(parts) for name, parts in areas.items()}
    return Outlines(whole, length_unit, tuple(remarks), doubts, dict(copies))


def _parted(piece: _Piece, labels: list[_Label]) -> Named:
    """The electrodes in a piece. Several names part it, if they leave no doubt about any patch."""
    if len({label.name for label in labels}) < 2:
        return [(piece.area, labels[0] if labels else None)]
    parts: Named = []
    for patch in piece.patches:
        found = [label for label in labels if patch.intersects(label.point)]
        if len(texts := sorted({label.text for label in found})) > 1:
            raise InputError(
                f"{listed(texts)} are one piece of metal, at {_place(patch)}. Part them, or keep one label, "
                "clear of the edges."
            )
        if not found:
            raise InputError(
                f"{listed(sorted({label.name for label in labels}))} touch, and the polygon at "
                f"{_place(patch)} among them has no label. Label it, or give --each-polygon if it is an "
                "electrode of its own."
            )
        parts.append((patch, found[0]))
    return parts


def _require_one_side(named: Named) -> None:
    for label, count in Counter(label for _, label in named if label).items():
        if count > 1:
            raise InputError(
                f"the label {quoted(label.text)} lies on the edge between two polygons, at "
                f"{_place(label.point)}. Move it inside the one that it names."
            )


def _place(area: Any) -> str:
    return "({:z.5g}, {:z.5g})".format(*area.representative_point().coords[0])
