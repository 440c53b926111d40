"""Electrodes' outlines from JSON files, as shapely's areas in the file's own unit."""

from __future__ import annotations

import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from waveforms.errors import InputError
from waveforms.files.lab.formats import library
from waveforms.files.text.encodings import read_text
from waveforms.files.text.fields import read_name
from waveforms.files.text.limits import MAX_NESTING, MAX_YAML_BYTES
from waveforms.files.text.wording import blaming, listed, offer, quoted

_UNITS = ("unit", "units", "length_unit")
_METAL = (
    "outer",
    "outline",
    "exterior",
    "polygon",
    "polygons",
    "points",
    "vertices",
    "corners",
    "coordinates",
)
_HOLES = ("hole", "holes", "inner", "interior", "interiors")
_SLOTS = ("slot", "slots")


@dataclass(frozen=True, eq=False)
class Outlines:
    """`copies` has the electrodes that the copies of a cell became, by the label that they share."""

    areas: dict[str, Any]
    length_unit: str | None
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    copies: dict[str, list[str]] = field(default_factory=dict)


def read_json(path: Path) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        seen: dict[str, Any] = {}
        for key, value in pairs:
            if key in seen:
                raise InputError(f"{path}: the key {quoted(key)} is given twice. Remove or rename one.")
            seen[key] = value
        return seen

    try:
        return json.loads(read_text(path, MAX_YAML_BYTES)[0], object_pairs_hook=unique, parse_int=float)
    except json.JSONDecodeError as error:
        raise InputError(
            f"{path}, line {error.lineno}: this is not valid JSON ({error.msg}). Mend that line."
        ) from None
    except RecursionError:
        raise InputError(f"{path}: the nesting is deeper than the limit of {MAX_NESTING} levels.") from None


def json_outlines(path: Path) -> Outlines:
    """Names with their polygons, perhaps under `electrodes`, or a list of records that each have a `name`."""
    shapely, content = library("shapely", "outlines"), read_json(path)
    unit, beside = None, []
    if isinstance(content, dict):
        unit = next((content[key] for key in _UNITS if isinstance(content.get(key), str)), None)
        inner = next((content[key] for key in ("electrodes", "features") if key in content), None)
        # Text and single numbers beside the outlines are notes.
        nested = {key: value for key, value in content.items() if isinstance(value, dict | list)}
        beside = [key for key, value in nested.items() if inner and value is not inner]
        content = inner or nested
    if isinstance(content, list) and all(isinstance(item, dict) for item in content):
        entries = [_record(path, index, item) for index, item in enumerate(content)]
    else:
        entries = list(content.items()) if isinstance(content, dict) else []
    if not entries:
        raise InputError(f'{path}: found no outlines. Write each as "name": [[x, y], [x, y], ...].')
    parts, slotted = defaultdict(list), []
    for name, entry in entries:
        with blaming(f"{path}, electrode {quoted(name)}"):
            parts[read_name(name)].append(_area(entry, 0))
        slotted += [name] * (isinstance(entry, dict) and any(entry.get(key) for key in _SLOTS))
    remarks = (f"The slot in {listed(slotted)} counts as a part of it.",) if slotted else ()
    warnings = (f"left out {listed(beside)}, beside the list of electrodes.",) if beside else ()
    return Outlines(
        {name: shapely.union_all(areas) for name, areas in parts.items()}, unit, remarks, warnings
    )


def _record(path: Path, index: int, record: dict[str, Any]) -> tuple[Any, Any]:
    named = record["properties"] if isinstance(record.get("properties"), dict) else record
    if not isinstance(name := named.get("name"), str | float):
        raise InputError(f"{path}: outline {index + 1} has no `name`. Give each one.")
    return name if isinstance(name, str) else f"{name:g}", record.get("geometry", record)


def _area(entry: Any, depth: int) -> Any:
    """A list of corners, a list of areas of which one inside another is a hole, or the keys above."""
    import shapely

    if not entry or not isinstance(entry, dict | list) or depth > 6:
        raise InputError(f"expected a list of corners [x, y], not {quoted(entry) if entry else 'nothing'}.")
    if isinstance(entry, dict):
        lists = {key: value for key, value in entry.items() if value and isinstance(value, dict | list)}
        if strangers := [key for key in lists if key not in (*_METAL, *_HOLES, *_SLOTS)]:
            raise InputError(
                f"unknown key {quoted(strangers[0])}.{offer(strangers[0], ('outer', 'holes', 'slot'))}"
            )
        metal, holes = (
            [_area(lists[key], depth + 1) for key in lists if key in keys] for keys in (_METAL, _HOLES)
        )
        if not metal:
            raise InputError("there is no outline. Give its corners as `outer`.")
        return shapely.union_all(metal) - shapely.union_all([shapely.Polygon(), *holes])
    if all(isinstance(item, dict) and set(item) == {"x", "y"} for item in entry):
        entry = [[corner["x"], corner["y"]] for corner in entry]
    if isinstance(entry[0], list) and entry[0] and not isinstance(entry[0][0], dict | list):
        return _polygon(entry)
    area = shapely.Polygon()
    for piece in sorted((_area(piece, depth + 1) for piece in entry), key=lambda piece: -piece.area):
        area = area - piece if area.contains_properly(piece) else area | piece
    return area


def _polygon(corners: Any) -> Any:
    import shapely

    for index, corner in enumerate(corners):
        numbers = isinstance(corner, list) and all(
            isinstance(value, float) and abs(value) < 1e15 for value in corner
        )
        if not numbers or len(corner) not in (2, 3) or corner[2:] != corners[0][2:]:
            raise InputError(f"corner {index + 1} is not [x, y] in the plane of the chip. Write two numbers.")
    polygon = shapely.Polygon(np.array(corners)[:, :2]) if len(corners) > 2 else shapely.Polygon()
    # An outline may run in to a hole and back along the same line, but it must not cross itself.
    valid = polygon.buffer(0)
    if not valid.area or abs(valid.area - polygon.area) > 1e-9 * valid.area:
        raise InputError(
            "a polygon has no area, or its edges cross. List three or more corners in order around it."
        )
    return valid
