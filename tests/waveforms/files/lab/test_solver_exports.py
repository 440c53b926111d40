"""Ansys, COMSOL and VTK files, and stacked rows. The potentials are those of point charges, known exactly."""

import json
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from vtkmodules import vtkCommonDataModel as datasets
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkPoints

from calibrations import grid_potentials
from waveforms.files.lab import grid_size, importing
from waveforms.files.lab.array_files import read_arrays
from waveforms.files.lab.formats import file_format

UM = ("--length-unit", "um")
GRID = (*UM, "--layout", "grid")
AXES = [np.linspace(-12, 12, count) for count in (7, 6, 5)]
POINTS = np.array(list(product(*AXES)))
CHARGES = np.array([[90, 40, -60], [-70, 80, 30], [10, -100, 50]])


def potentials(points=POINTS):
    return 20 / np.linalg.norm(points - CHARGES[:, None], axis=2)


def assert_right(result, names):
    assert result.exit_code == 0, result.stderr
    assert result.trap.electrodes == tuple(names)
    exact = 20e6 * CHARGES / np.linalg.norm(CHARGES, axis=1, keepdims=True) ** 3
    assert result.trap.gradient == approx(exact[: len(names)], rel=1e-4)


def save(name, rows, head="", separator=" "):
    np.savetxt(name, rows, "%.12g", separator, header=head, comments="")
    return name


def test_the_ansys_sample_has_its_rows_in_metres(make, refused, samples):
    sample = samples / "ansys-fld/dc1.fld"
    assert make(sample).trap.gradient[0] == approx([628.5, 377.1, -502.8], abs=0.05)
    refused("lengths in m, but --length-unit is mm. Leave the option out", sample, "--length-unit", "mm")


BOUNDS = "Grid Output Min: [-12um -12um -0.012mm] Max: [12um 12um 0.014mm] Grid Size: [4um 4.8um 6um] "
SCALAR = 'X, Y, Z, Scalar data "Voltage"'


@pytest.mark.parametrize(
    ("head", "scale"),
    [
        (f"{BOUNDS}\n{SCALAR}", 1e-6),
        (f'{BOUNDS}CS: "Global" Unit: "mm"\n{SCALAR}', 1e-3),
        (f'{BOUNDS}Unit: "mm"\n{SCALAR}', 1e-6),
        (BOUNDS.replace("Grid Size", "\nGrid Size"), 1),
    ],
)
def test_an_ansys_file_has_the_unit_in_which_its_rows_fill_its_bounds(make, head, scale):
    assert_right(make(save("a.fld", np.column_stack([POINTS * scale, potentials()[0]]), head)), "a")


def test_an_ansys_field(make, refused):
    away = POINTS - CHARGES[0]
    rows = np.column_stack([POINTS * 1e-6, 20e6 * away / np.linalg.norm(away, axis=1, keepdims=True) ** 3])
    advice = 'X, Y, Z, Vector data "E"'
    refused(advice, save("a.fld", rows, BOUNDS))
    for line in (advice, advice.replace("E", "<Ex,Ey,Ez>")):
        assert_right(make(save("a.fld", rows, f"{BOUNDS}\n{line}")), "a")


def test_a_title_is_not_taken_for_an_ansys_header(make):
    rows = np.column_stack([POINTS, potentials()[0]])
    assert_right(make(save("a.txt", rows, "Our new trap data\nx y z V"), *UM), "a")


def test_ansys_files_that_say_too_little_or_something_else(make, refused):
    rows = np.column_stack([POINTS * 1e-6, potentials()[0]])
    refused("remove the line with the bounds", save("a.fld", rows[:150], f"{BOUNDS}\n{SCALAR}"))
    refused("does not say its unit of length", save("a.fld", rows[:150], SCALAR))
    assert_right(make("a.fld", "--length-unit", "m", "--centre", "0,0,0"), "a")
    refused("`Mag_H` is not known", save("a.fld", rows, SCALAR.replace("Voltage", "Mag_H")))
    refused("complex", save("a.fld", rows, 'X, Y, Z, Complex data "Ex"'))
    refused("Cartesian", save("a.fld", rows, SCALAR.replace("X, Y", "Rho, Phi")))


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("form", ["es.V (V) @ terminal_number={}", "V (V) @ {}: Va=1 V, Vb=0 V", "V @ n={}"])
def test_comsols_sweeps_with_names_one_separator_apart(make, form, separator):
    names = [form.format(number) for number in (1, 2, 3)]
    head = "% Length unit: um\n% " + separator.join(["x", "y", "z", *names])
    assert_right(make(save("sweep.txt", np.column_stack([POINTS, *potentials()]), head, separator)), names)


def stacked(order=lambda rows: rows):
    return np.vstack([order(np.column_stack([POINTS, values])) for values in potentials()])


def test_the_stacked_sample_is_three_electrodes(make, samples):
    result = make(samples / "grids-stacked/all.txt", *GRID)
    assert "the same points come 3 times" in result.stdout
    volts = np.loadtxt(samples / "grids-stacked/all.txt")[:, 3].reshape(3, 5, 5, 5)
    lines = np.stack([volts[:, :, 2, 2], volts[:, 2, :, 2], volts[:, 2, 2, :]], axis=1)
    assert result.trap.gradient == approx(lines @ [1, -8, 0, 8, -1] / 12 / 5e-6, rel=1e-3, abs=0.05)


def test_stacked_blocks_in_any_order_of_points_and_with_their_numbers(make):
    assert_right(
        make(save("all.txt", stacked(np.random.default_rng(0).permutation)), *GRID), ["e1", "e2", "e3"]
    )
    numbered = np.column_stack([np.repeat([7, 0, 2], len(POINTS)), stacked()])
    assert_right(make(save("all.txt", numbered, "electrode x y z V"), *UM), ["e7", "e0", "e2"])


def test_repeats_that_agree_are_one_electrode(make):
    block = stacked()[: len(POINTS)]
    for rows in (np.vstack([block, block]), np.vstack([block, block[::3]])):
        assert_right(make(save("a.txt", rows), *GRID), "a")


def test_repeats_that_are_no_whole_blocks_are_named(make, refused):
    interleaved = stacked().reshape(3, -1, 4).swapaxes(0, 1).reshape(-1, 4)
    for rows in (stacked()[:-5], interleaved):
        refused("give each a whole block of rows, a column or a file", save("all.txt", rows), *GRID)
    columns = np.column_stack([POINTS, interleaved[:, 3].reshape(-1, 3)])
    assert_right(make(save("all.txt", columns), *GRID), ["e1", "e2", "e3"])


def test_a_fit_that_misses_by_tens_of_percent_is_an_error(make, refused):
    noise = np.random.default_rng(0).normal(size=len(POINTS))
    save("a.txt", np.column_stack([POINTS, *potentials()[:2], 0.01 * noise]), "x y z a b error")
    refused("name the others with --columns", "a.txt", *UM)
    assert_right(make("a.txt", *UM, "--columns", "a,b"), "ab")
    save("a.txt", np.column_stack([POINTS, potentials()[0], 1e-7 * noise]), "x y z a distant")
    result = make("a.txt", *UM)
    assert (result.exit_code, "`distant`: the fit misses" in result.stderr) == (0, True)


def test_a_unit_of_the_values_is_not_taken_for_the_lengths(make):
    np.savez("a.npz", points=POINTS, a=potentials()[0], units="V/m")
    assert_right(make("a.npz", *UM), "a")


@pytest.mark.parametrize("name", ["image.vtk", "resampled.vtk", "resampled.vtu"])
def test_the_samples_that_vtk_9_wrote(make, samples, name):
    path = samples / "vtk-9" / name
    arrays = read_arrays(path, file_format(path))
    assert set(arrays) == {"DC 1", "points"}
    assert arrays["DC 1"] == approx(arrays["points"] @ [1, 5, 30], abs=1e-4)
    assert name != "image.vtk" or make(path, *UM).trap.electrodes == ("DC 1",)


def dataset(kind):
    points = np.array(list(product(*AXES[::-1])))[:, ::-1].copy()
    grid = getattr(datasets, f"vtk{kind}")()
    if kind != "UnstructuredGrid":
        grid.SetDimensions(*map(len, AXES))
    if kind == "ImageData":
        grid.SetOrigin(*points[0])
        grid.SetSpacing(*(axis[1] - axis[0] for axis in AXES))
    elif kind == "RectilinearGrid":
        for letter, axis in zip("XYZ", AXES, strict=True):
            getattr(grid, f"Set{letter}Coordinates")(numpy_to_vtk(axis, deep=True))
    else:
        grid.SetPoints(vtkPoints())
        grid.GetPoints().SetData(numpy_to_vtk(points, deep=True))
    valid = np.arange(len(points)) != 100
    arrays = dict(zip(("DC 1", "DC 2"), valid * potentials(points), strict=False))
    for name, values in (arrays | {"vtkValidPointMask": valid.astype(np.int8)}).items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        grid.GetPointData().AddArray(array)
    return grid


@pytest.mark.parametrize(
    ("kind", "form"),
    [
        *product(["ImageData", "RectilinearGrid", "UnstructuredGrid"], ["xml"]),
        ("UnstructuredGrid", "ascii"),
        ("StructuredGrid", "binary"),
    ],
)
def test_what_vtk_writes_by_default(make, refused, kind, form):
    path = Path(f"trap.vt{kind[0].lower()}" if form == "xml" else "trap.vtk")
    writer = getattr(vtkIOXML, f"vtkXML{kind}Writer")() if form == "xml" else vtkIOLegacy.vtkDataSetWriter()
    if form == "binary":
        writer.SetFileTypeToBinary()
    writer.SetInputData(dataset(kind))
    writer.SetFileName(str(path))
    writer.Write()
    assert_right(make(path, *UM), ["DC 1", "DC 2"])
    path.write_bytes(path.read_bytes()[:-900])
    refused("Export it again", path, *UM)


def test_the_limits_count_all_files_and_are_about_the_grid(make, refused, monkeypatch):
    files = [
        save(f"{name}.txt", np.column_stack([POINTS, v])) for name, v in zip("abc", potentials(), strict=True)
    ]
    monkeypatch.setattr(grid_size, "MAX_CELLS", 5 * len(POINTS))
    refused("c.txt: the grid is past the limit of 1,050 cells. Export a smaller region", *files, *UM)
    assert_right(make(*files[:2], *UM), "ab")

    def exhaust(*_):
        raise MemoryError

    monkeypatch.setattr(importing, "import_grids", exhaust)
    refused("the memory ran out on this grid. Export a smaller region", *files[:2], *UM)


def test_memory_grows_by_a_few_doubles_for_each_cell(make, monkeypatch):
    """The limit of 100,000,000 cells fits in 4 GB only at under 40 bytes each."""
    monkeypatch.setattr(grid_potentials, "_POINTS_IN_HULL", 20_000)
    peaks, cells = [], []
    for count in (30, 60):
        points = np.array(list(product(*(np.linspace(-12, 12, n) for n in (count, 60, 60)))))
        np.savez("a.npz", points=points, **dict(zip("abc", potentials(points), strict=True)))
        tracemalloc.start()
        result = make("a.npz", *UM, "--json")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        cells.append(6 * len(points))
        assert_right(result, "abc")
        assert json.loads(result.stdout)["region"] == approx(np.outer([-12e-6, 12e-6], [1, 1, 1]))
    assert np.diff(peaks) / np.diff(cells) < 40
