"""The named arrays in NumPy, MATLAB, HDF5 and VTK files."""

from __future__ import annotations

import re
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from waveforms.files.lab import vtk_to_npz
from waveforms.files.lab.formats import HDF5, MATLAB, NPY, NPZ, VTK, library, reading
from waveforms.files.lab.grid_size import require_size
from waveforms.files.text.encodings import read_parts
from waveforms.files.text.limits import MAX_ROWS, MAX_TABLE_BYTES

Arrays = dict[str, Any]
UNIT_OF = "unit of "


def read_arrays(path: Path, kind: str) -> Arrays:
    """By name, with `/` after a group's. None stands for what cannot be read, such as a pickled object."""
    with reading(path, kind), warnings.catch_warnings(action="ignore"):
        if kind == MATLAB:
            from scipy.io import loadmat

            arrays = dict(_flattened(loadmat(path, simplify_cells=True)))
        elif kind in (NPY, NPZ):
            arrays = _numpy(path)
        else:
            arrays = _hdf5(path) if kind == HDF5 else _vtk(path, kind)
    require_size(str(path), cells=sum(array.size for array in arrays.values() if array is not None))
    return arrays


def _numpy(path: Path) -> Arrays:
    with path.open("rb") as stream:
        if stream.read(2) != b"PK":
            stream.seek(0)
            try:
                array = np.lib.format.read_array(stream, allow_pickle=False)
            except ValueError as error:
                if "allow_pickle" not in str(error):
                    raise
                return {"pickled objects": None}
            return {name: array[name] for name in array.dtype.names or ()} or {"data": array}
        stream.seek(0)
        arrays: Arrays = {}
        with np.load(stream, allow_pickle=False) as archive:
            # The arrays are not unpacked yet, so each cell is taken to be a double.
            require_size(str(path), cells=sum(member.file_size for member in archive.zip.infolist()) // 8)
            for name in archive.files:
                try:
                    arrays[name] = archive[name]
                except ValueError as error:
                    if "allow_pickle" not in str(error):
                        raise
                    arrays[f"{name} (pickled, so never opened)"] = None
        return arrays


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{name}/")
        elif not name.startswith("__"):
            array = np.asarray(value)
            words = array.dtype == object and all(isinstance(item, str) for item in array.flat)
            yield prefix + name, array.astype(str) if words else array


def _hdf5(path: Path) -> Arrays:
    h5py = library("h5py", "HDF5 and MATLAB 7.3 files")
    arrays: Arrays = {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#"):
            return
        stated = [key for key in item.attrs if key.casefold() in ("unit", "units", "length_unit")]
        if not isinstance(item, h5py.Dataset):
            arrays.update(
                {f"{name}/{key}".lstrip("/"): np.asarray(item.attrs[key]).astype("O") for key in stated}
            )
            return
        if stated:
            arrays[UNIT_OF + name] = np.asarray(item.attrs[stated[0]]).astype("O")
        require_size(str(path), cells=(item.size or 0) + sum(map(np.size, arrays.values())))
        if item.external or item.is_virtual:
            arrays[f"{name} (kept in another file)"] = None
        elif (matlab := item.attrs.get("MATLAB_class")) is None:
            arrays[name] = np.asarray(item[()])
        else:
            # MATLAB stores its axes in the reverse order, and text as numbers.
            text = matlab in (b"char", "char")
            arrays[name] = np.asarray("".join(map(chr, item[()].ravel()))) if text else item[()].T

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
    return arrays


def _vtk(path: Path, kind: str) -> Arrays:
    library("vtk", "VTK files", "vtkmodules")
    with path.open("rb") as stream, TemporaryDirectory() as folder:
        source, target = path, Path(folder, "arrays.npz")
        if kind == VTK and not re.search(rb"(?im)^\s*BINARY\s*$", stream.read(600)):
            # VTK knows nothing of the encodings that editors save in.
            source = Path(folder, "plain.vtk")
            with source.open("w", encoding="utf-8", newline="") as plain:
                plain.writelines(read_parts(path, MAX_TABLE_BYTES)[0])
                plain.write("\n")
        arguments = [source, target, "legacy" if kind == VTK else "xml", MAX_ROWS]
        done = subprocess.run(
            [sys.executable, "-P", vtk_to_npz.__file__, *map(str, arguments)], capture_output=True
        )
        if done.returncode:
            complaint = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            complaint = complaint.replace(str(source), path.name)
            raise ValueError(complaint if done.returncode == 1 else "VTK crashed on it, or ran out of memory")
        with np.load(target) as saved:
            require_size(str(path), int(saved["count"]))
            arrays = {name: saved[f"arr_{index}"] for index, name in enumerate(saved["names"].tolist())}
            return arrays | {"points": saved["points"]} | dict.fromkeys(saved["others"].tolist())
