"""What a field solver's file holds, and which of its columns are the electrodes' potentials."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from calibrations.grid_potentials import Grid
from calibrations.pseudopotential import is_cone, is_well
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.checks import agreed_length, electrode_names, field_scale, length_scale
from waveforms.files.lab.grid_size import GridStore
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import blaming, listed, quoted

POTENTIAL, FIELD, MAGNITUDE, PSEUDOPOTENTIAL = "potential", "field", "field's magnitude", "pseudopotential"
ENERGIES = {"eV": 1.0, "meV": 1e-3, "J": 1 / 1.602176634e-19}

_COORDINATE = re.compile(
    r"([xyz])(?:s|_?(?:axis|grid|coords?|vec)|[_ /]([nuµμmc]?m))?|points[:_]([012])", re.I
)
_COMPONENT = re.compile(r"(.*?)(?<![a-z])[Ee]_?([xyz])(?![a-z])(.*)")
_MAGNITUDE = re.compile(r"(?<![a-z])(norm_?E|E_?(norm|mag|abs)\w*|(mag|abs)_?E|\|E\|)(?![a-z])", re.I)
_SQUARED = re.compile(r"\((.+)\)(?:\^2|²)|(.?V)(?:\^2|²)(/.+)(?:\^2|²)")
_SQUARED_SI = "m^2*kg^2/(s^6*A^2)"
_GENERIC = re.compile(r"v|u|phi|pot|potential|voltage|field|data|values?|arr_0|es\.V|", re.I)


@dataclass(frozen=True, eq=False)
class Column:
    """The `values` (n,) or (n, 3) at a file's points, with NaN where there are none."""

    name: str
    unit: str | None
    values: Array

    @property
    def is_generic(self) -> bool:
        """Whether the name is one such as `V`, which does not say whose potential this is."""
        return bool(_GENERIC.fullmatch(self.name))


@dataclass(frozen=True, eq=False)
class GridFile:
    """`points` (n, 3) are as written, and `length_units` are all that the file says of their unit."""

    origin: str
    points: Array
    length_units: Sequence[str | None]
    columns: Sequence[Column]
    left_out: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Quantity:
    """One electrode's `grid`. That of a `MAGNITUDE` or a `PSEUDOPOTENTIAL` is still in its `unit`.

    So is that of a `FIELD` whose unit is not known.
    """

    name: str
    place: str
    kind: str
    unit: str | None
    grid: Grid
    heading: str = ""


def coordinate(name: str) -> tuple[int, str | None] | None:
    """The axis that a name such as `x` or `x_um` stands for, and the unit in that name."""
    parts = _COORDINATE.fullmatch(name)
    return parts and (int(parts[3]) if parts[3] else "xyz".index(parts[1].lower()), parts[2])


def read_quantities(
    file: GridFile,
    length_unit: str | None,
    store: GridStore,
    *,
    chosen: Sequence[str] | None,
    rf: str | None,
    rf_unit: str | None,
    by_file_name: bool,
) -> tuple[list[Quantity], str, list[str]]:
    """What the file says of each electrode, its unit of length, and the names that were left out."""
    with blaming(file.origin):
        length_unit = agreed_length(file.length_units, length_unit)
        if not np.all(np.abs(file.points) < 1e30):
            raise InputError("a coordinate is not a finite number. Export the grid again.")
    points = file.points * length_scale(length_unit)
    columns = [_without_square(column) for column in _with_vectors(file.columns)]
    kinds = {column: _stated_kind(column) for column in columns}
    wanted = [column for column in columns if kinds[column] and (not chosen or column.name in (*chosen, rf))]
    # A field that stands beside a potential is that potential's own, unless it is asked for.
    for kind in (POTENTIAL, FIELD, MAGNITUDE):
        if any(kinds[column] == kind and column.name != rf for column in wanted):
            break
    used = [
        column for column in wanted if kinds[column] in (kind, PSEUDOPOTENTIAL) or column.name == rf or chosen
    ]
    if any(column.name == rf and kinds[column] != FIELD for column in used):
        used = [column for column in used if kinds[column] != FIELD or not column.is_generic]
    main = [column for column in used if kinds[column] != PSEUDOPOTENTIAL or column.name == rf] or used
    path = Path(file.origin)
    # A file that holds one electrode may be named as the RF, whatever its arrays are called.
    is_rf_file = rf in (path.stem, path.name) and len(main) == 1
    if len(main) == 1 and (main[0].is_generic or is_rf_file):
        used = main
    if not used:
        raise InputError(
            f"{file.origin}: found no potential at the grid's points, only "
            f"{listed([*(column.name for column in columns), *file.left_out]) or 'coordinates'}. Export one "
            "in "
            "volts" + (", or mend --columns." if chosen else ".")
        )
    names = [column.name for column in used]
    if rf and is_rf_file:
        names = [rf]
    elif len(used) == 1 and names != [rf] and (by_file_name or used[0].is_generic):
        names = [path.stem]
    elif len(set(names)) < len(names) or not all(names):
        names = list(electrode_names(None, len(names)))
    quantities = []
    for name, column in zip(names, used, strict=True):
        place = f"{file.origin}, potential {quoted(name)}"
        is_rf = name == rf or (rf is None and kinds[column] in (MAGNITUDE, PSEUDOPOTENTIAL))
        with blaming(place):
            quantity = _quantity(name, place, column, points, rf_unit if is_rf else None)
        grid = Grid(store.add(file.origin, quantity.grid.points, quantity.grid.values), quantity.grid.values)
        quantities.append(replace(quantity, grid=grid, heading=column.name))
    return (
        quantities,
        length_unit,
        [*(column.name for column in columns if column not in used), *file.left_out],
    )


def _with_vectors(columns: Sequence[Column]) -> list[Column]:
    """Ex, Ey and Ez, with the same words around each, become one column."""
    triples: dict[tuple[str, str], list[tuple[str, Column]]] = defaultdict(list)
    for column in columns:
        if column.values.ndim == 1 and (parts := _COMPONENT.fullmatch(column.name)):
            triples[parts[1], parts[3]].append((parts[2], column))
    merged = list(columns)
    for words, found in triples.items():
        ordered = [column for _, column in sorted(found, key=lambda entry: entry[0])]
        if sorted(axis for axis, _ in found) == list("xyz") and len({column.unit for column in ordered}) == 1:
            name = "".join(words).strip("._ ") or "E"
            vector = replace(
                ordered[0], name=name, values=np.column_stack([column.values for column in ordered])
            )
            merged = [
                vector if column is ordered[0] else column for column in merged if column not in ordered[1:]
            ]
    return merged


def _without_square(column: Column) -> Column:
    """A squared field becomes its magnitude."""
    parts = _SQUARED.fullmatch("(V/m)^2" if column.unit == _SQUARED_SI else column.unit or "")
    if parts and column.values.ndim == 1 and field_scale(unit := parts[1] or parts[2] + parts[3]):
        return replace(column, unit=unit, values=np.sqrt(np.abs(column.values)))
    return column


def _stated_kind(column: Column) -> str | None:
    """What the name and the unit make of a column. None is anything else that a solver exports."""
    unit = column.unit
    if column.values.ndim > 1:
        return FIELD if not unit or field_scale(unit) else None
    if unit in ENERGIES or ("pseudo" in column.name.casefold() and not field_scale(unit)):
        return PSEUDOPOTENTIAL
    if _COMPONENT.fullmatch(column.name) and not (unit and is_unit(unit, "voltage")):
        return None
    if _MAGNITUDE.search(column.name) or field_scale(unit):
        return MAGNITUDE
    return POTENTIAL if not unit or is_unit(unit, "voltage") or unit.casefold() in ("volt", "volts") else None


def _quantity(name: str, place: str, column: Column, points: Array, given_unit: str | None) -> Quantity:
    known = np.isfinite(column.values).reshape(len(points), -1).all(axis=1)
    if not known.any():
        raise InputError("there is no number in this column. Export it again.")
    points, values = (points, column.values) if known.all() else (points[known], column.values[known])
    if np.abs(values).max() > 1e30:
        raise InputError(f"{np.abs(values).max():g} is no potential. Export NaN where there is none.")
    given = _without_square(Column(column.name, None if column.unit else given_unit, values))
    if given_unit and column.unit and not _same_unit(given_unit, column.unit):
        raise InputError(f"the file has it in {column.unit}, but --rf-unit is {given_unit}. Mend one.")
    unit, values = column.unit or given.unit, given.values
    kind = _stated_kind(replace(column, unit=unit))
    if kind == POTENTIAL and is_well(points, values):
        kind = MAGNITUDE if is_cone(points, values) else PSEUDOPOTENTIAL
    if unit in ENERGIES or (given.unit == given_unit and field_scale(given_unit) and kind == MAGNITUDE):
        _require_power(points, values, unit)
    if kind is None or (given_unit and not _fits(kind, unit or "")):
        raise InputError(
            f"--rf-unit: {quoted(unit)} does not fit it. Give a voltage for a potential, volts per length "
            f"for a field, or one of {listed(ENERGIES)} and V for a pseudopotential."
        )
    if kind == FIELD:
        values = values * -(field_scale(unit) or 1.0)
    elif kind == POTENTIAL and (scale := unit_scale(unit or "V", "voltage")) != 1:
        values = values * scale
    return Quantity(name, place, kind, unit, Grid(points, values))


def _same_unit(given: str, stated: str) -> bool:
    given = _without_square(Column("", given, np.zeros(1))).unit or given
    return given == stated or (field_scale(given) or 0) == field_scale(stated)


def _fits(kind: str, unit: str) -> bool:
    if kind in (FIELD, MAGNITUDE):
        return bool(field_scale(unit))
    return kind == POTENTIAL or unit in ENERGIES or is_unit(unit, "voltage")


def _require_power(points: Array, values: Array, unit: str | None) -> None:
    """A field's magnitude rises from the null as a cone does, and its square as a bowl."""
    # Only a clear difference overrules the unit.
    margin = 3 if unit in ENERGIES else 1 / 3
    if is_well(points, values) and is_cone(points, values, margin) == (unit in ENERGIES):
        found = "a field's magnitude" if unit in ENERGIES else "a pseudopotential or a squared field"
        raise InputError(
            f"it rises from the null as {found} does, so it cannot be in {unit}. Check its unit"
            + ("." if unit in ENERGIES else f"; a squared field's is written ({unit})^2.")
        )
