"""In every file here, A is 0.1 + 3e-4 x + 2e-6 (x² − y²) with x in µm, and B has the opposite gradient."""

import pickle
import sys
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

AXES = dict(zip("xyz", (np.linspace(-8, 8, n) for n in (5, 4, 3)), strict=True))
X, Y, Z = np.meshgrid(*AXES.values(), indexing="ij")
A, B = (0.1 + slope * X + 2e-6 * (X**2 - Y**2) for slope in (3e-4, -3e-4))
FIELD = {"Ex": -(300 + 4 * X), "Ey": 4 * Y, "Ez": 0 * Z}
UM = ("--length-unit", "um")


def assert_right(result, names=("A", "B")):
    assert result.exit_code == 0, result.stderr
    assert result.trap.electrodes == tuple(names)
    assert result.trap.gradient == approx(np.array([[300, 0, 0], [-300, 0, 0]])[: len(names)], abs=1e-3)
    assert result.trap.curvature == approx(np.array([np.diag([4e6, -4e6, 0])] * len(names)), abs=1e2)


def table(head, *columns, separator=","):
    rows = np.column_stack([entry.ravel() for entry in columns])
    Path("A.txt").write_text(
        head + "\n".join(separator.join(map(str, row)) for row in rows), encoding="utf-8"
    )
    return "A.txt"


@pytest.mark.parametrize(
    ("pattern", "unit", "names"),
    [
        ("comsol/*", None, "AB"),
        ("comsol/*", "um", "AB"),
        ("vtk/*", "um", "AB"),
        ("scaled/*", "50um", "AB"),
        ("grid.npz", "m", "AB"),
        ("grid.mat", "um", "A"),
    ],
)
def test_the_samples_load(make, samples, pattern, unit, names):
    assert_right(make(*sorted(samples.glob(pattern)), *(("--length-unit", unit) if unit else ())), names)


def test_a_stated_unit_is_not_overruled_and_a_missing_one_not_guessed(refused, samples):
    refused("lengths in µm, but --length-unit is mm", samples / "comsol/A.csv", "--length-unit", "mm")
    refused("but --length-unit is 50um", samples / "comsol/A.csv", "--length-unit", "50um")
    refused("for example --length-unit um", samples / "grid.mat")


TABLES = {
    "COMSOL with fields": (
        "% Length unit:   µm\n"
        "% x    y    z    es.Ex (V/m)    es.Ey (V/m)    es.Ez (V/m)    es.V (V)    dom (1)\n",
        [X, Y, Z, *FIELD.values(), A, 1 + 0 * A],
        "    ",
    ),
    "COMSOL with a sweep": (
        "% Length unit,µm\n% x,y,z,es.V (V) @ n=1,es.normE (V/m) @ n=1\n",
        [X, Y, Z, A, np.hypot(FIELD["Ex"], FIELD["Ey"])],
        ",",
    ),
    "COMSOL through a spreadsheet": (
        '"% Length unit","µm"\n"% x","y","z","es.V (V)","well (eV)","E2 (V^2/m^2)","note"\n',
        [X, Y, Z, A, Y**2 + Z**2, X**2, np.full(A.shape, "ok")],
        ",",
    ),
    "only the field": ("x [um],y [um],z [um],Ex [V/m],Ey [V/m],Ez [V/m]\n", [X, Y, Z, *FIELD.values()], ","),
    "millivolts, z first": ("z_mm\ty_mm\tx_mm\tV (mV)\n", [Z / 1e3, Y / 1e3, X / 1e3, 1e3 * A], "\t"),
    "ParaView": ('# units: um\n"phi","Points:0","Points:1","Points:2"\n', [A, X, Y, Z], ","),
    "CST": ("  x [um]    y [um]    z [um]    Value [V]\n" + "-" * 50 + "\n", [X, Y, Z, A], "  "),
}


@pytest.mark.parametrize(("head", "columns", "separator"), TABLES.values(), ids=TABLES)
def test_tables_that_state_their_unit(make, head, columns, separator):
    assert_right(make(table(head, *columns, separator=separator)), "A")


@pytest.mark.parametrize(
    ("head", "columns", "words"),
    [
        ("", [X, Y, Z, A, *FIELD.values()], "the next three columns are its field"),
        ("% Dimension,2\n% x,y,A,B\n", [X, Y, A, B], "not a grid in three dimensions"),
        ("x [um],y [mm],z [um],V\n", [X, Y, Z, A], "both um and mm"),
        ("x,y,z,Ex,Ey,Ez\n", [X, Y, Z, *FIELD.values()], "a field needs its unit"),
        ("x,y,z,rho (C/m^3)\n", [X, Y, Z, A], "found no potential"),
        ("% Length unit,um\n% Grid\n", [X, Y, Z, A], "Export it as a Spreadsheet"),
    ],
)
def test_a_doubtful_table_is_refused(refused, head, columns, words):
    refused(words, table(head, *columns), *UM, "--layout", "grid")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_vtk_file_that_an_editor_has_saved(make, samples, encoding):
    text = (samples / "vtk/A.vtk").read_text(encoding="utf-8").replace("demo", "in µm")
    Path("A.vtk").write_text(text, encoding=encoding)
    assert_right(make("A.vtk", *UM), "A")


def test_columns_are_chosen_by_name(make, refused):
    name = table("x,y,z,node,A,B\n", X, Y, Z, np.arange(A.size), A, B)
    assert_right(make(name, *UM, "--columns", "A,B"))
    refused("there is no `C`", name, *UM, "--columns", "A,C")


def hdf5(name, arrays, *, matlab=False):
    with h5py.File(name, "w", userblock_size=512 * matlab) as file:
        for key, values in arrays.items():
            file[key] = values.T if matlab else values
            file[key].attrs.update({"MATLAB_class": np.bytes_("double")} if matlab else {})
            file[key].attrs.update({"units": "um"} if key[-1] in "xyz" else {})
    if matlab:
        with Path(name).open("r+b") as stream:
            stream.write(b"MATLAB 7.3 MAT-file")


def mesh(name):
    points = np.column_stack([entry.ravel() for entry in (X, Y, Z)])
    data = {"A": A.ravel(), "B": B.ravel(), "E": np.ones_like(points)}
    meshio.write_points_cells(name, points, [("vertex", np.arange(A.size)[:, None])], data)


WRITERS = {
    "axes.npz": lambda name: np.savez(name, **AXES, A=A, B=B, voltage=1.0),
    "meshgrid.npz": lambda name: np.savez_compressed(name, **AXES, A=A.swapaxes(0, 1), B=B.swapaxes(0, 1)),
    "stack.npz": lambda name: np.savez(name, points=np.stack([X, Y, Z], -1), V=[A, B], names=["A", "B"]),
    "struct.mat": lambda name: savemat(
        name, {"trap": {"X": X, "Y": Y, "Z": Z, "A": A, "B": B, "unit": "um"}}
    ),
    "large.mat": lambda name: hdf5(name, {**AXES, "A": A, "B": B}, matlab=True),
    "groups.h5": lambda name: hdf5(name, {"grid/x": X, "grid/y": Y, "grid/z": Z, "A/phi": A, "B/phi": B}),
    "binary.vtk": mesh,
    "mesh.vtu": mesh,
}


@pytest.mark.parametrize("name", WRITERS)
def test_arrays_in_every_format(make, refused, name):
    WRITERS[name](name)
    assert_right(make(name, *UM))
    Path(name).write_bytes(Path(name).read_bytes()[:-700])
    refused("Export it again", name, *UM)


def test_the_order_of_equal_axes_is_asked_for(make, refused):
    axis = AXES["x"]
    x, y, _ = np.meshgrid(axis, axis, axis)
    np.savez("cube.npz", x=axis, y=axis, z=axis, A=0.1 + 3e-4 * x + 2e-6 * (x**2 - y**2))
    refused("yxz for V[y, x, z], as from meshgrid", "cube.npz", *UM)
    assert_right(make("cube.npz", *UM, "--index-order", "yxz"), "A")


class Marker:
    def __reduce__(self):
        return Path("unpickled").touch, ()


def test_nothing_is_unpickled(make, refused):
    Path("grid.dat").write_bytes(pickle.dumps(Marker()))
    refused("numpy.savez", "grid.dat", *UM)
    np.save("grid.npy", np.array([Marker()]))
    refused("pickled objects", "grid.npy", *UM)
    np.savez("grid.npz", **AXES, A=A, B=B, notes=np.array([Marker()]))
    assert "notes (pickled, so never opened)" in make("grid.npz", *UM).stderr
    assert not Path("unpickled").exists()


@pytest.mark.parametrize(("name", "words"), [("a.mph", "Spreadsheet"), ("a.step", "GDS"), ("a.vtm", ".vtu")])
def test_a_format_that_is_not_read_is_named(refused, name, words):
    Path(name).write_bytes(b"\0")
    refused(words, name, *UM)


def test_a_missing_library_gives_the_install_command(refused, samples, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    refused('pip install "trapwave[formats]"', samples / "vtk/A.vtk", *UM)
