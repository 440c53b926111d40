import json
from pathlib import Path

import gdstk
import numpy as np
import pytest
from pytest import approx

RF = ("--rf-electrode", "RF", "--rf-frequency", "40MHz", "--rf-amplitude", "100V")
UM = ("--length-unit", "um")


def corners(x1, x2, y1, y2, inset=0):
    x1, x2, y1, y2 = x1 + inset, x2 - inset, y1 + inset, y2 - inset
    return [[x1, y1], [x2, y1], [x2, y2], [x1, y2]]


def write(content):
    Path("chip.json").write_text(json.dumps(content), encoding="utf-8")
    return "chip.json"


def assert_is_the_chip(chip, trap):
    points = np.array([[0, 0, 70], [130, 20, 50]])
    assert set(trap.electrodes) == set(chip.dc)
    exact = np.stack([chip.gradient(name, points) for name in (*trap.electrodes, "RF")], 1)
    assert trap.potentials.gradients(points * 1e-6) == approx(exact, abs=1e-6 * np.abs(exact).max())


@pytest.mark.parametrize("command", ["import", "geometry"])
def test_the_sample(make, refused, samples, command):
    refused("--length-unit", samples / "outline.json", *RF, command=command)
    refused("The electrodes are mid, RF", samples / "outline.json", *UM, command=command)
    trap = make(samples / "outline.json", *UM, *RF, command=command).trap
    assert (trap.electrodes, trap.origin) == (("mid",), approx([0, 0, np.sqrt(40 * 140) * 1e-6], abs=0.2e-6))


LAYOUTS = {
    "lists": lambda outlines: outlines,
    "records": lambda outlines: [
        {"name": n, "points": one} for n, entry in outlines.items() for one in entry
    ],
    "nested": lambda outlines: {
        "units": "um",
        "electrodes": {n: {"outer": entry} for n, entry in outlines.items()},
    },
    "GeoJSON": lambda outlines: {
        "features": [
            {
                "properties": {"name": n},
                "geometry": {"type": "MultiPolygon", "coordinates": [[o] for o in entry]},
            }
            for n, entry in outlines.items()
        ]
    },
}


@pytest.mark.parametrize(("layout", "inset"), list(zip(LAYOUTS, (0, 2.5, 4, 1), strict=True)))
def test_splitting_the_gaps_gives_back_the_gapless_chip(make, chip, layout, inset):
    outlines = {name: [corners(*edges, inset) for edges in entry] for name, entry in chip.electrodes.items()}
    assert_is_the_chip(chip, make(write(LAYOUTS[layout](outlines)), *UM, *RF).trap)


@pytest.mark.parametrize(("gap", "edges"), [((), (40, 140)), (("--gap", "0"), (43, 132))])
def test_gaps_of_two_widths_are_each_halved(make, gap, edges):
    strips = {"mid": [(-37, 37)], "RF": [(43, 132), (-132, -43)], "dc": [(148, 900), (-900, -148)]}
    name = write({name: [corners(-1e5, 1e5, *y) for y in entry] for name, entry in strips.items()})
    trap = make(name, *UM, *RF, *gap, command="geometry").trap
    assert trap.origin[2] == approx(np.sqrt(np.prod(edges)) * 1e-6, rel=1e-5)


def test_a_hole_is_cut_out_and_a_slot_is_not(make):
    outer, inner = corners(-200, 200, -200, 200), corners(-60, 60, -60, 60)
    rings = [[outer, inner], {"outer": outer, "holes": [inner]}]
    pads = [inner, {"outer": inner, "slot": corners(-9, 9, -9, 9)}]
    a, b = (make(write({"RF": rf, "pad": pad}), *UM, *RF).trap for rf, pad in zip(rings, pads, strict=True))
    z = a.origin[2] * 1e6
    on_a_squares_axis = -4e6 / np.pi * 60**2 / ((60**2 + z**2) * np.sqrt(2 * 60**2 + z**2))
    assert a.gradient[0, 2] == approx(on_a_squares_axis) == b.gradient[0, 2]


@pytest.mark.parametrize(
    ("pad", "words"),
    [
        (corners(-50, 50, -50, 50), "overlaps"),
        ([[0, 0], [9, 9], [9, 0], [0, 5]], "edges cross"),
        ([[0, 0], [9, "9"], [9, 0]], "electrode `pad`: corner 2"),
        ({"outer": corners(-9, 9, -9, 9), "cutouts": [[0, 0]]}, "unknown key `cutouts`"),
    ],
)
def test_wrong_outlines_are_refused(refused, pad, words):
    refused(
        words,
        write({"RF": [corners(-900, 900, 40, 140), corners(-900, 900, -140, -40)], "pad": pad}),
        *UM,
        *RF,
    )


@pytest.mark.parametrize("name", ["chip.gds", "chip.oas"])
def test_a_mask_with_references_labels_and_layers(make, refused, chip, name):
    mask = gdstk.Library(unit=1e-3, precision=1e-9)
    top = mask.new_cell("chip").add(gdstk.rectangle((-3, -3), (3, 3), layer=9))
    for label, entry in chip.electrodes.items():
        for index, edges in enumerate(entry):
            points = np.array(corners(*edges, 3)) / 1e3
            cell = mask.new_cell(f"{label}_{index}")
            cell.add(
                gdstk.Polygon(points - points.mean(axis=0), layer=1), gdstk.Label(label, (0, 0), layer=5)
            )
            top.add(gdstk.Reference(cell, points.mean(axis=0)))
    (mask.write_gds if name.endswith("gds") else mask.write_oas)(name)
    refused("are 1/0, 9/0", name, *RF, command="geometry")
    assert_is_the_chip(chip, make(name, *RF, "--layer", "1", command="geometry").trap)
    refused("but --length-unit is nm", name, *RF, "--layer", "1", "--length-unit", "nm", command="geometry")


def test_unlabelled_metal_is_named_by_its_place(make, refused):
    mask = gdstk.Library()
    mask.new_cell("chip").add(*(gdstk.Polygon(corners(-1e5, 1e5, y + 5, y + 95)) for y in (-150, -50, 50)))
    mask.write_gds("chip.gds")
    refused("unnamed3 is the metal at (0, 100)", "chip.gds")
    trap = make("chip.gds", "--rf-electrode", "unnamed1,unnamed3", *RF[2:]).trap
    assert trap.origin[2] == approx(np.sqrt(50 * 150) * 1e-6, rel=1e-5)
    Path("chip.gds").write_bytes(Path("chip.gds").read_bytes()[:-30])
    refused("not a whole GDS file", "chip.gds", *RF)


def test_a_geometry_file_may_be_json(make):
    ring = {"frequency": "40 MHz", "amplitude": "25 V", "shapes": {"kind": "ring", "radii": [60, 200]}}
    name = write({"length_unit": "um", "rf": ring, "electrodes": {"pad": {"kind": "disc", "radius": 60}}})
    height = (60 * 200) ** (2 / 3) / np.sqrt(60 ** (2 / 3) + 200 ** (2 / 3))
    assert make(name, command="geometry").trap.origin[2] == approx(height * 1e-6)


def test_the_golden_gate_trap(make, shared):
    trap = make(shared / "data" / "goldengate_outlines.json", *RF, command="geometry").trap
    assert (len(trap.electrodes), trap.origin[2]) == (55, approx(114.7e-6, abs=0.1e-6))
