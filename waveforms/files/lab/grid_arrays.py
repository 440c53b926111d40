"""Potential grids as named arrays: the coordinates, and an array or a slice of one for each electrode."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from itertools import permutations
from typing import Any

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.lab.array_files import UNIT_OF, Arrays
from waveforms.files.lab.grid_files import ENERGIES, Column, GridFile, coordinate
from waveforms.files.lab.grid_size import require_size
from waveforms.files.text.units import is_unit
from waveforms.files.text.wording import blaming, listed, quoted

POINTS = ("points", "coords", "coordinates", "xyz", "positions", "nodes", "grid")
_VECTOR = re.compile(r"(?<![a-z])e(?![a-z\d])|field", re.IGNORECASE)

# Takes an array to its values at the points (n, slices), or to None if it has another shape.
Flatten = Callable[[Array], Array | None]


def grid_of_arrays(origin: str, arrays: Arrays, index_order: str | None) -> GridFile:
    """`index_order` is that of the axes in an array, as in `yxz`, where its shape does not show it."""
    numbers, units, stated, labels = contents(origin, arrays)
    with blaming(origin):
        if len(numbers) == 1 and (table := next(iter(numbers.values()))).ndim == 2 and table.shape[1] > 3:
            return GridFile(
                origin, table[:, :3], stated, [Column("", None, column) for column in table.T[3:]]
            )
        points, flatten, taken = _coordinates(numbers, index_order, arrays)
        stated += [
            unit
            for name in taken
            for unit in (units[name], (coordinate(_last(name)) or (0, None))[1])
            if unit
        ]
        columns, left_out = [], [name for name, value in arrays.items() if value is None]
        rest = [name for name in numbers if name not in taken]
        for name, short in zip(rest, _short_names(rest), strict=True):
            if (values := flatten(numbers[name])) is None:
                left_out.append(f"{name} (of the shape {numbers[name].shape})")
            elif values.shape[1] == 1 or (values.shape[1] == 3 and _VECTOR.search(name)):
                columns.append(Column(short, units[name], values[:, 0] if values.shape[1] == 1 else values))
            elif values.shape[1] == len(labels):
                columns += [
                    Column(label, units[name], column) for label, column in zip(labels, values.T, strict=True)
                ]
            elif values.shape[1] == 3:
                left_out.append(f"{name} (a vector, or three electrodes without `names`)")
            else:
                columns += [
                    Column(f"{short}{k + 1}", units[name], column) for k, column in enumerate(values.T)
                ]
    return GridFile(origin, points, stated, columns, left_out)


def contents(
    origin: str, arrays: Arrays
) -> tuple[dict[str, Array], dict[str, str | None], list[str | None], list[str]]:
    """The arrays of numbers, their units, the units of length that the file states, and its `names`."""
    words = {name: found for name, value in arrays.items() if (found := _words(value))}
    with blaming(origin):
        numbers = {
            name: _real(name, value)
            for name, value in arrays.items()
            if isinstance(value, np.ndarray) and value.dtype.kind in "iufc" and value.size > 1
        }
    units = {name: words.get(UNIT_OF + name, [None])[0] for name in numbers}
    stated: list[str | None] = [text[0] for name, text in words.items() if _is_length_unit(name, text[0])]
    labels = next(
        (text for name, text in words.items() if _last(name).lower() in ("names", "electrodes")), []
    )
    return numbers, units, stated, labels


def _words(value: Any) -> list[str]:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "USO":
        return []
    items = [
        item.decode("utf-8", "replace") if isinstance(item, bytes) else item
        for item in value.ravel().tolist()
    ]
    return [item.strip() for item in items] if all(isinstance(item, str) for item in items) else []


def _is_length_unit(name: str, unit: str) -> bool:
    key = _last(name).casefold()
    general = key in ("unit", "units") and not name.startswith(UNIT_OF)
    of_the_values = unit in ENERGIES or (is_unit(unit) and not is_unit(unit, "length"))
    return key in ("length_unit", "lengthunit") or (general and not of_the_values)


def _real(name: str, value: Array) -> Array:
    if (
        np.iscomplexobj(value)
        and np.abs(np.nan_to_num(value.imag)).max() > 1e-6 * np.abs(np.nan_to_num(value)).max()
    ):
        raise InputError(f"{quoted(name)} is complex. Export its real part, at the phase of the drive.")
    with np.errstate(invalid="ignore"):
        return np.squeeze(value.real).astype(float, copy=False)


def _last(name: str) -> str:
    return name.rpartition("/")[2]


def _short_names(names: list[str]) -> list[str]:
    """Without the groups that all share, and `A` for `A/potential`."""
    parts = [name.split("/") for name in names]
    for short in ([words[-1] for words in parts], [words[-2:][0] for words in parts]):
        if len(set(short)) == len(names):
            return short
    return names


def _coordinates(
    numbers: dict[str, Array], index_order: str | None, arrays: Arrays
) -> tuple[Array, Flatten, list[str]]:
    """The points (n, 3), how an array is laid out over them, and the names of their arrays."""
    found = [(match[0], name) for name in numbers if (match := coordinate(_last(name)))]
    if [axis for axis, _ in sorted(found)] == [0, 1, 2]:
        names = [name for _, name in sorted(found)]
        axes = [numbers[name] for name in names]
        if all(axis.ndim == 1 and len(np.unique(axis)) == len(axis) for axis in axes) and (
            len({len(axis) for axis in axes}) > 1
            or any(array.size >= len(axes[0]) ** 3 for array in numbers.values())
        ):
            return (*_lattice(axes, index_order), names)
        if len({axis.shape for axis in axes}) > 1:
            raise InputError(
                f"{listed(names)} differ in shape. Give the three axes, or all three at every point."
            )
        shape, points = axes[0].shape, np.column_stack([axis.ravel() for axis in axes])
    else:
        names = [name for name in numbers if _last(name).casefold() in POINTS and 3 in numbers[name].shape][
            :1
        ]
        if not names or numbers[names[0]].ndim < 2 or 3 not in np.take(numbers[names[0]].shape, [0, -1]):
            raise InputError(
                f"found no coordinates among {listed(arrays) or 'its arrays'}. Save one array each as x, y "
                "and z, or one (n, 3) as `points`."
            )
        points = (
            numbers[names[0]] if numbers[names[0]].shape[-1] == 3 else np.moveaxis(numbers[names[0]], 0, -1)
        )
        shape, points = points.shape[:-1], points.reshape(-1, 3)
    if index_order:
        raise InputError("the file has the coordinates of every point. Leave out --index-order.")
    return points, lambda values: _slices(values, shape), names


def _slices(values: Array, shape: tuple[int, ...]) -> Array | None:
    if values.shape == shape:
        return values.reshape(-1, 1)
    first, last = values.shape[1:] == shape, values.shape[:-1] == shape
    if first and last:
        raise InputError(
            f"any axis of the shape {values.shape} may count electrodes. Save an array for each."
        )
    return (
        values.reshape(len(values), -1).T if first else values.reshape(-1, values.shape[-1]) if last else None
    )


def _lattice(axes: list[Array], index_order: str | None) -> tuple[Array, Flatten]:
    """`meshgrid` puts y first and `ndgrid` puts x first, so the order is never guessed."""
    orders = list(permutations(range(3)))
    if index_order:
        letters = re.sub(r"\W", "", index_order.casefold())
        if sorted(letters) != list("xyz"):
            raise InputError(f"--index-order: {quoted(index_order)} is not an order of the axes, as xyz is.")
        orders = [tuple(map("xyz".index, letters))]
    count = math.prod(map(len, axes))
    require_size("x, y and z", count)

    def flatten(values: Array) -> Array | None:
        readings = []
        for order in orders:
            shape = tuple(len(axes[axis]) for axis in order)
            if (slices := _slices(values, shape if values.ndim > 2 else (count,))) is not None:
                readings.append(
                    slices.reshape(*shape, -1).transpose(*np.argsort(order), 3).reshape(count, -1)
                )
        if len(readings) > 1:
            raise InputError(
                f"the shape {values.shape} does not show which index runs along which axis. Give "
                "--index-order xyz for V[x, y, z], as from ndgrid, or yxz for V[y, x, z], as from meshgrid."
            )
        return readings[0] if readings else None

    return np.stack(np.meshgrid(*axes, indexing="ij", copy=False), axis=-1).reshape(-1, 3), flatten
