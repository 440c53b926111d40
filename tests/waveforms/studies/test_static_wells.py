"""Wells at rest, measured in the exact field by other means than the tool's."""

import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy.constants import elementary_charge

import waveforms
from benchmarks.long_chip import on_long_chip, well
from benchmarks.reference import PHASES, exact_gradient, reference_score
from waveforms.files.inputs.experiment_file import load_experiment

THREE = [
    well([1], -280, 1.1, depth="60 meV"),
    well([2, 3], 0, 0.9, tilt="20 deg", radial_splitting="300 kHz"),
    well([4], 250, 0.8, tilt="10 deg", depth="40 meV"),
]


def made(layout, ions=None, **keys):
    count = sum(len(entry["ions"]) for entry in layout)
    return waveforms.make_wells(on_long_chip(ions or count, layouts={"a": layout}, **keys))


@pytest.fixture(scope="module")
def three():
    return made(THREE)


def alone(wells, micrometres, volts=None):
    """One ion's frequencies (Hz) and place (µm), by the ODE solver."""
    experiment = replace(wells.experiment, ions=wells.experiment.ions[:1])
    near = experiment.calibration.origin + np.array([[1e-6 * micrometres, 0, 0]])
    volts = wells.volts["a"] if volts is None else volts
    found = reference_score(experiment, volts[None], 0, 0, 1e-9, PHASES[:1], (near, near))
    return found.end_frequencies, 1e6 * found.end_positions[0]


def secular_gradient(wells, point, volts=None):
    """Of the static potential and the pseudopotential, in V/m."""
    trap, ion = wells.experiment.calibration, wells.experiment.ions[0]
    gradient, static = exact_gradient(trap, ion), np.append(wells.volts["a"] if volts is None else volts, 0)
    rf = gradient(point + 1e-20j * np.eye(3), np.tile(np.eye(len(static))[-1], (3, 1)))
    pseudo = ion.charge_to_mass / (2 * (2 * np.pi * trap.rf.frequency) ** 2) * 1e20 * rf.imag @ rf[0].real
    return gradient(point[None] + 0j, static[None])[0].real + pseudo


@pytest.mark.parametrize(("index", "place", "megahertz"), [(0, -280, 1.1), (1, 0, 0.9), (2, 250, 0.8)])
def test_each_well_has_its_frequency_and_place_and_says_so(three, index, place, megahertz):
    frequencies, point = alone(three, place)
    entry = three.summary["layouts"]["a"][index]
    assert frequencies[0] == approx(1e6 * megahertz, rel=2e-3)
    assert point[0] == approx(place, abs=0.1)
    assert entry["position_um"] == approx(point, abs=0.01)
    assert entry["radial_frequencies_hz"] == approx(np.sort(frequencies[1:]), rel=1e-4)


@pytest.mark.parametrize(("place", "degrees"), [(0, 20), (250, 10)])
def test_the_slower_radial_mode_lies_along_the_tilt(three, place, degrees):
    point = 1e-6 * alone(three, place)[1]
    curvature = [
        secular_gradient(three, point + step) - secular_gradient(three, point - step)
        for step in 1e-8 * np.eye(3)
    ]
    y, z = np.linalg.eigh(np.array(curvature)[1:, 1:])[1][:, 0]
    assert np.degrees(np.arctan(z / y)) == approx(degrees, abs=1)


def test_a_splitting_is_made(three):
    assert np.ptp(alone(three, 0)[0][1:]) == approx(300e3, rel=0.02)


@pytest.mark.parametrize(("index", "place", "depth"), [(0, -280, 0.06), (2, 250, 0.04)])
def test_a_well_is_as_deep_as_asked_and_as_said(three, index, place, depth):
    barriers, radial = [], 2 * np.pi * alone(three, place)[0][1:].mean()
    stiffness = radial**2 / three.experiment.ions[0].charge_to_mass
    for side in (-1, 1):
        places, across, slopes = (
            1e-6 * (place + side * np.arange(0, 240, 4)),
            1e-6 * alone(three, place)[1][1:],
            [],
        )
        for x in places:
            for _ in range(6):
                across = across - secular_gradient(three, np.append(x, across))[1:] / stiffness
            slopes.append(secular_gradient(three, np.append(x, across))[0])
        rises = np.diff(places) * (np.array(slopes[1:]) + slopes[:-1]) / 2
        barriers.append(
            rises[: np.append(rises < 0, True).argmax()].sum()
            * three.experiment.ions[0].charge
            / elementary_charge
        )
    assert min(barriers) >= depth
    assert three.summary["layouts"]["a"][index]["depth_mev"] == approx(1e3 * min(barriers), rel=0.03)


def test_a_shim_makes_its_field_in_one_well_and_none_in_the_others(three):
    points = [1e-6 * np.array(entry["position_um"]) for entry in three.summary["layouts"]["a"]]
    for direction, shim in enumerate(three.shims["a"][1]):
        shimmed = three.volts["a"] + shim
        fields = [
            secular_gradient(three, point) - secular_gradient(three, point, shimmed) for point in points
        ]
        assert np.array(fields) == approx(np.outer([0, 1, 0], np.eye(3)[direction]), abs=0.03)


def test_sixteen_wells_hold_thirty_two_ions_of_two_species():
    layout = [well([2 * k + 1, 2 * k + 2], 210 * k - 1575, 0.8) for k in range(16)]
    wells = made(layout, ["40Ca+", "44Ca+"] * 16, pairs=52)
    for place in (-1575, 105):
        frequencies, point = alone(wells, place)
        assert frequencies[0] == approx(0.8e6, rel=2e-3)
        assert point[0] == approx(place, abs=0.1)


def test_what_cannot_be_made_is_given_up_and_said():
    wells = made([well([1], 0, 1, depth="5 eV")])
    assert "deep" in wells.summary["warnings"][0]
    assert alone(wells, 0)[0][0] == approx(1e6, rel=2e-3)


def test_wells_too_near_each_other_are_refused_by_their_layout():
    with pytest.raises(waveforms.RefusedError, match=r"layout a: .* -10 and 10 µm"):
        made([well([1], -10, 2), well([2], 10, 2)])


def test_the_command_writes_voltages_whose_wells_show_finds(trapwave, tmp_path):
    document = load_experiment(on_long_chip(4, layouts={"=a": THREE}), to_build=False, to_hold=True).document
    (tmp_path / "e.yaml").write_text(json.dumps(document), encoding="utf-8")
    (tmp_path / "trap.yaml").write_text(json.dumps(document["calibration"]), encoding="utf-8")
    assert trapwave("wells", tmp_path / "e.yaml", "--out", tmp_path).exit_code == 0
    with (tmp_path / "voltages.csv").open(encoding="utf-8") as stream:
        assert not list(csv.reader(stream))[1][0].startswith("=")
    shown = trapwave(
        "calibration",
        "show",
        tmp_path / "trap.yaml",
        "--ion",
        "40Ca+",
        "--volts",
        tmp_path / "voltages.csv",
        "--json",
    )
    found = {
        round(entry["position_um"][0]): entry["frequency_hz"]
        for entry in json.loads(shown.stdout)["settings"][0]["wells"]
    }
    assert [found[place] for place in (-280, 0, 250)] == approx([1.1e6, 0.9e6, 0.8e6], rel=2e-3)
