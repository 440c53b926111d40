"""Telling which program's format a file has, and reading it through that format's library."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from waveforms.errors import InputError
from waveforms.files.lab.grid_size import SMALLER_GRID
from waveforms.files.text.limits import MAX_TABLE_BYTES

TEXT, YAML, JSON, GDS, OASIS = "text", "YAML", "JSON", "GDS", "OASIS"
NPZ, NPY, MATLAB, HDF5, VTK, VTK_XML = ".npz", ".npy", "MATLAB", "HDF5", "VTK", "VTK XML"
OUTLINES = (JSON, GDS, OASIS)

_MAGIC = {
    b"\x93NUMPY": NPY,
    b"MATLAB 7.3": HDF5,
    b"MATLAB ": MATLAB,
    b"\x89HDF": HDF5,
    b"# vtk DataFile": VTK,
    b"\x00\x06\x00\x02": GDS,
    b"%SEMI-OASIS": OASIS,
}
_SUFFIXES = {
    suffix: kind
    for kind, suffixes in {
        YAML: ".yaml .yml",
        JSON: ".json .geojson",
        GDS: ".gds .gds2 .gdsii",
        NPZ: ".npz",
        NPY: ".npy",
        MATLAB: ".mat",
        HDF5: ".h5 .hdf5",
        VTK: ".vtk",
        VTK_XML: ".vtu .vti .vtr .vts .vtp",
    }.items()
    for suffix in suffixes.split()
}
_AS_GRID = "Export x, y, z and each electrode's potential as CSV."
_PICKLE = ("a Python pickle, which can run code when it is opened", "Save its arrays with numpy.savez.")
_UNREAD = {
    ".pkl .pickle .p .joblib": _PICKLE,
    ".mph .mphbin .mphtxt": ("a COMSOL model", "Export its data in the Spreadsheet format."),
    ".vtm .pvd .pvtu .pvti .pvtr": ("a list of VTK files", "Merge its blocks, and save them as one .vtu."),
    ".pa .pa0 .pa1 .pa# .patxt": ("a SIMION potential array", _AS_GRID),
    ".aedt .cst .nc .xdmf .msh": ("a field solver's own file", _AS_GRID),
    ".step .stp .iges .igs .stl .dxf .dwg .svg .gbr": ("a drawing", "Export the electrodes as GDS or JSON."),
}


def file_format(path: Path) -> str:
    """By the first bytes or else the suffix. A format that is known but not read is an error."""
    try:
        if not path.is_file():
            return YAML if _SUFFIXES.get(path.suffix.casefold()) == YAML else TEXT
        with path.open("rb") as stream:
            head, size = stream.read(16), path.stat().st_size
    except (OSError, ValueError):
        return TEXT  # whose reader says what is wrong with the path
    suffix = path.suffix.casefold()
    kind = next(
        (kind for magic, kind in _MAGIC.items() if head.startswith(magic)), _SUFFIXES.get(suffix, TEXT)
    )
    unread = next((advice for suffixes, advice in _UNREAD.items() if suffix in suffixes.split()), None)
    if head[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        kind, unread = TEXT, _PICKLE
    if kind == TEXT and unread:
        raise InputError(f"{path}: this is {unread[0]}, and is not read. {unread[1]}")
    if size > MAX_TABLE_BYTES:
        raise InputError(
            f"{path}: the file is larger than the limit of {MAX_TABLE_BYTES // 2**20} MiB. {SMALLER_GRID}"
        )
    return kind


def library(name: str, purpose: str, module: str | None = None) -> Any:
    try:
        return importlib.import_module(module or name)
    except ImportError:
        raise InputError(
            f'Reading {purpose} needs the package {name}. Install it: pip install "trapwave[formats]"'
        ) from None


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library raises errors of many unrelated types
        cause = " ".join(str(error).split())[:100] or type(error).__name__
        raise InputError(f"{path}: this is not a whole {kind} file ({cause}). Export it again.") from None
