"""Nothing in a drawing is merged or dropped in silence."""

import json
import re
from pathlib import Path

import gdstk
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from pytest import approx
from rectset.rectangle_electrode import rect_el_gradient

from calibrations.shapes import Polygon, Sector
from waveforms.files.lab.outline_import import OutlineOptions, read_electrodes
from waveforms.report.electrode_plot import plot_electrodes

DRIVE = ("--rf-frequency", "40MHz", "--rf-amplitude", "100V")


def read(path, **options):
    """Each electrode's range of x in µm, and the warnings."""
    electrodes, warnings = read_electrodes(Path(path), OutlineOptions(**options))
    x = {name: np.concatenate([s.corners[:, 0] for s in shapes]) * 1e6 for name, shapes in electrodes.items()}
    return {name: (round(values.min()), round(values.max())) for name, values in x.items()}, " ".join(
        warnings
    )


def pad(left, right, layer=1):
    return gdstk.rectangle((left, 0), (right, 100), layer)


def label(text, x, layer=1):
    return gdstk.Label(text, (x, 50), layer=layer)


@pytest.fixture
def mask(tmp_path):
    def write(*items):
        top = gdstk.Cell("top").add(*items)
        gdstk.Library().add(top, *top.dependencies(True)).write_gds(tmp_path / "mask.gds")
        return tmp_path / "mask.gds"

    return write


@pytest.mark.parametrize("command", ["import", "geometry"])
def test_the_gapless_samples(make, refused, samples, command):
    chip = samples / "gds-touching/chip.gds"
    refused(
        "12 at (50, 0). If each is an electrode", chip, "--rf-electrode", "unnamed1", *DRIVE, command=command
    )
    asked = make(chip, "--each-polygon", command=command).stderr
    rf = re.search(r"(\w+) is the metal at \(2050, 0\)", asked)[1]
    unnamed = make(chip, "--each-polygon", "--rf-electrode", rf, *DRIVE, command=command).trap
    labelled = make(
        samples / "gds-touching/labelled.gds", "--rf-electrode", "rf", *DRIVE, command=command
    ).trap
    for trap, name in ((unnamed, "unnamed10"), (labelled, "n3")):
        assert (len(trap.electrodes), trap.origin[2]) == (11, approx(np.sqrt(50 * 160) * 1e-6, rel=5e-3))
        exact = 1e6 * np.array(rect_el_gradient(*trap.origin * 1e6, 100, 300, 160, 900))
        assert trap.gradient[trap.electrodes.index(name)] == approx(exact)


def test_the_samples_of_labels(refused, samples):
    folder = samples / "gds-labels"
    found, warnings = read(folder / "label-on-another-layer.gds", layer="1")
    assert found == {"DC1": (0, 100), "unnamed1": (110, 210)}
    assert "`DC1` at (150, 50) on layer 2" in warnings
    found, warnings = read(folder / "array.gds", layer="1")
    assert list(found) == [f"DC_{k}" for k in range(1, 6)] == sorted(found, key=found.get)
    assert {right - left for left, right in found.values()} == {100}
    assert "separate electrodes DC_1" in warnings
    refused("crosses itself beside", folder / "self-crossing.gds", "--layer", "1", command="geometry")
    refused("the cell `MISSING`, which is missing", folder / "missing-cell.gds", command="geometry")


def test_touching_polygons(mask, refused):
    pads = [pad(0, 100), pad(100, 200), pad(200, 300)]
    found, warnings = read(mask(*pads, label("a", 50)))
    assert (found, "3 at (150, 50)" in warnings) == ({"a": (0, 300)}, True)
    path = mask(*pads, label("a", 50), label("b", 150))
    refused("the polygon at (250, 50) among them has no label", path)
    assert read(path, each_polygon=True) == ({"a": (0, 100), "b": (100, 200), "unnamed1": (200, 300)}, "")
    path = mask(*pads, label("a", 50), label("b", 150), label("b", 250))
    assert read(path) == ({"a": (0, 100), "b": (100, 300)}, "")
    refused("on the edge between two polygons", mask(*pads, label("a", 50), label("b", 200)))
    refused("a, b are one piece of metal", mask(pad(0, 120), pads[1], label("a", 50), label("b", 150)))
    found, warnings = read(mask(pad(0, 120), *pads[1:]), each_polygon=True)
    assert (list(found.values()), "overlap are one piece" in warnings) == ([(0, 200), (200, 300)], True)


def test_labels_on_other_layers(mask):
    pads = [pad(0, 100), pad(110, 210)]
    assert read(mask(*pads, label("a", 50), label("b", 150, 5))) == ({"a": (0, 100), "b": (110, 210)}, "")
    found, warnings = read(mask(*pads, label("a", 50), label("a", 150, 5), label("stray", 500)))
    assert (list(found), "`a` at (150, 50)" in warnings, "`stray`" in warnings) == (
        ["a", "unnamed1"],
        True,
        True,
    )
    found, warnings = read(mask(*pads, pad(-9, 300, 0), label("a", 50, 0), label("b", 150, 0)), layer="1")
    assert (list(found), "on a layer with other metal" in warnings) == (["a", "b"], True)


def test_copies_of_a_cell_are_apart_and_can_all_be_the_rf(make, mask):
    rail = gdstk.Cell("rail").add(
        gdstk.rectangle((-1e5, 50), (1e5, 150), 1), gdstk.Label("RF", (0, 99), layer=1)
    )
    tile = gdstk.Cell("tile").add(gdstk.rectangle((0, -50), (80, 50), 1), gdstk.Label("DC", (9, 0), layer=1))
    tiles = gdstk.Reference(tile, (-120, 0), columns=3, rows=1, spacing=(80, 0))
    trap = make(
        mask(gdstk.Reference(rail), gdstk.Reference(rail, x_reflection=True), tiles),
        "--rf-electrode",
        "RF",
        *DRIVE,
    ).trap
    assert (trap.electrodes, trap.origin[2]) == (
        ("DC_1", "DC_2", "DC_3"),
        approx(np.sqrt(7500) * 1e-6, rel=1e-5),
    )
    assert trap.gradient[2] == approx(
        1e6 * np.array(rect_el_gradient(*trap.origin * 1e6, 40, 120, -50, 50)), abs=1e-3
    )


def test_a_keyhole_is_no_crossing(mask):
    (ring,) = gdstk.boolean(pad(0, 100), gdstk.rectangle((30, 30), (60, 60)), "not", layer=1)
    electrodes, warnings = read_electrodes(mask(ring), OutlineOptions())
    assert ([shape.hole for shape in electrodes["unnamed1"]], warnings) == ([False, True], ())


def test_outlines_beside_a_json_list_of_electrodes_are_named(tmp_path):
    corners = [[0, 0], [9, 0], [0, 9]]
    content = {"units": "um", "electrodes": {"a": corners}, "RF": corners}
    (tmp_path / "chip.json").write_text(json.dumps(content), encoding="utf-8")
    assert "left out RF" in read(tmp_path / "chip.json")[1]


def test_the_picture_needs_no_rf(trapwave, make, refused, samples):
    chip = (samples / "gds-touching/chip.gds", "--each-polygon", "--plot")
    result = trapwave("calibration", "geometry", *chip, "chip.svg", "--json")
    assert len(json.loads(result.stdout)["electrodes"]) == 12
    assert "unnamed12" in Path("chip.svg").read_text(encoding="utf-8")
    refused("End it in .png", *chip, "chip.gds", command="geometry")
    assert trapwave("calibration", "geometry", chip[0]).exit_code == 2


def test_each_name_is_text_on_its_own_metal():
    square = np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]]) * 1e-6
    electrodes = {
        r"$\bad{$": [Polygon(90 * square), Polygon(60 * square, hole=True)],
        "ring": [Sector((30e-6, 50e-6))],
        "wedge": [Sector((0, 20e-6), (0, 2))],
    }
    figure = plot_electrodes(electrodes)
    panel, canvas = figure.axes[0], FigureCanvasAgg(figure)
    canvas.draw()
    for text, (name, shapes) in zip(panel.texts, electrodes.items(), strict=True):
        point = 1e-6 * np.array([text.get_position()])
        assert (text.get_text(), [shape.contains(point)[0] for shape in shapes]) == (
            name,
            [True, False][: len(shapes)],
        )
    pixels = np.asarray(canvas.buffer_rgba())[::-1]
    in_hole, on_metal = (
        pixels[int(y), int(x)] for x, y in panel.transData.transform([(-55, -55), (-80, -80)])
    )
    assert in_hole.min() == 255 > on_metal.min()
