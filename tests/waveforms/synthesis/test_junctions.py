import json

import numpy as np
import pytest
from pytest import approx
from scipy.constants import hbar

import waveforms
from benchmarks.junctions import NORTH_EAST, SOUTH_EAST, WEST, at, median_quanta, on_junction, y_junction
from benchmarks.long_chip import move
from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon
from waveforms.examples import example_file
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.model.junctions import find_network
from waveforms.model.trap_model import cells_of
from waveforms.synthesis.planning.protocol import model_of

TRAP = y_junction()
CALCIUM = load_experiment(example_file("junction", "experiment.yaml")).ion


@pytest.fixture(scope="module")
def corner():
    return waveforms.build(on_junction(TRAP, ["40Ca+"], move([at([1], WEST)], [at([1], NORTH_EAST)], 100)))


def test_an_ion_rounds_a_corner_quietly_by_the_independent_solver(corner):
    assert corner.summary["end_positions_um"][0][:2] == approx(NORTH_EAST, abs=0.1)
    assert corner.summary["peak_voltage"] < 10
    assert corner.summary["axial_loss"] < 0.01
    assert median_quanta(corner) < 0.03


def test_the_route_is_drawn_with_the_bump_that_makes_the_micromotion(corner):
    energy = corner.plot("route").axes[-1].lines[0].get_ydata().max() * 1e-3 * 1.602e-19
    speed = 2 * np.pi * 40e6 * corner.summary["micromotion"]
    assert energy == approx(CALCIUM.mass * speed**2 / 4, rel=0.02)


def test_a_pair_arrives_in_a_known_order_and_a_third_arm_reverses_it():
    assert model_of(load_experiment(example_file("junction", "experiment.yaml"))).in_junctions
    crossing = move([at([1, 2], WEST)], [at([2, 1], NORTH_EAST)], 100)
    with pytest.raises(waveforms.RefusedError, match=r"arrive in the order \[1, 2\]"):
        waveforms.build(on_junction(TRAP, 2 * ["40Ca+"], crossing))


@pytest.mark.parametrize(
    ("start", "end", "words"),
    [
        ([WEST, (-150, 0)], [NORTH_EAST, (-150, 0)], "would meet another"),
        ([WEST, SOUTH_EAST], [(150, 245), SOUTH_EAST], r"passes about \[14\d, 24\d\]"),
        ([WEST, SOUTH_EAST], [(300, 0), SOUTH_EAST], "nor in any channel"),
    ],
)
def test_a_way_that_is_blocked_or_leads_nowhere_is_refused(start, end, words):
    step = move(*([at([ion], place) for ion, place in enumerate(places, 1)] for places in (start, end)), 100)
    with pytest.raises(waveforms.RefusedError, match=words):
        waveforms.build(on_junction(TRAP, 2 * ["40Ca+"], step))


def test_rf_noise_heats_an_ion_on_a_bump_as_the_closed_form_says():
    """The rate is q⁴ (∂E²/∂x)² S / (16 m³ Ω⁴ ħ ω), where S is the noise of both sidebands."""
    hold = {"kind": "hold", "at": [at([1], (-160, 0), 1.0)], "duration": "20 us"}
    noisy = {"tolerances": {"gain": 0, "cutoff": 0, "rf_noise": "-160 dBc/Hz"}}
    program = waveforms.build(on_junction(TRAP, ["40Ca+"], hold) | noisy)
    points = 1e-6 * (np.array(program.summary["end_positions_um"]) + np.outer([-0.1, 0.1], [1, 0, 0]))
    slope = np.diff(((70 * TRAP.potentials.gradients(points)[:, -1]) ** 2).sum(axis=1))[0] / 0.2e-6
    rate = (
        CALCIUM.charge**4
        * slope**2
        * 2e-16
        / (16 * CALCIUM.mass**3 * (8e7 * np.pi) ** 4 * hbar * 2e6 * np.pi)
    )
    assert rate * 20e-6 > 1e-3
    assert program.summary["expected_causes"]["rf_noise"] == approx(
        rate * len(program.volts) / 12.5e6, rel=0.1
    )


def rails(*outlines):
    shapes = [Polygon(1e-6 * np.array(corners, float)) for corners in outlines]
    pads = {
        f"pad{index}": [Polygon(1e-6 * (np.array([[0, 0], [9, 0], [9, 9], [0, 9]]) + corner))]
        for index, corner in enumerate([(-600, -600), (600, 600)])
    }
    trap = SurfaceTrap(pads, shapes, 40e6, 100.0, near=(-400e-6, 0))
    return trap.calibration(trap.null())


def elbow(x, y):
    return [
        (x * a, y * b) for a, b in [(40, 40), (2000, 40), (2000, 110), (110, 110), (110, 2000), (40, 2000)]
    ]


@pytest.mark.parametrize(
    ("outlines", "kind", "directions"),
    [
        ([elbow(x, y) for x in (-1, 1) for y in (-1, 1)], "X", [0, 90, 180, 270]),
        (
            [elbow(-1, 1), elbow(-1, -1), [(40, -2000), (110, -2000), (110, 2000), (40, 2000)]],
            "T",
            [90, 180, 270],
        ),
        (
            [elbow(-1, 1), [(-2000, -40), (40, -40), (40, 2000), (110, 2000), (110, -110), (-2000, -110)]],
            "bend",
            [90, 180],
        ),
    ],
)
def test_junctions_are_found_from_the_rf(outlines, kind, directions):
    (junction,) = find_network(cells_of(rails(*outlines), CALCIUM)).junctions
    assert junction.kind == kind
    assert np.hypot(*junction.position) < 40e-6
    assert sorted((np.degrees(junction.directions) + 20) % 360 - 20) == approx(directions, abs=15)


def test_the_routes_are_shown_and_drawn(trapwave, tmp_path):
    shown = trapwave(
        "calibration", "show", example_file("junction", "trap.yaml"), "--plot", tmp_path / "a.png", "--json"
    )
    routes = json.loads(shown.stdout)["routes"]
    assert [junction["kind"] for junction in routes["junctions"]] == ["Y"]
    assert len(routes["ends"]) == 3
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
