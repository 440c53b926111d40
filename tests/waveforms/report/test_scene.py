from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import elementary_charge, epsilon_0

from calibrations.shapes import Polygon, Sector
from waveforms.report.scene import Scene, loops_of
from waveforms.report.traces import Traces


def area(loops):
    return sum(x @ np.roll(y, -1) - y @ np.roll(x, -1) for x, y in map(np.transpose, loops)) / 2


@pytest.mark.parametrize("case", ["swap", "separation", "mixed"])
def test_the_ions_start_and_end_where_the_summary_says(built, case):
    summary, traces = built(case).summary, Traces(built(case))
    for end, name in ((0, "start"), (-1, "end")):
        assert 1e6 * Scene(traces).positions[end] == pytest.approx(
            np.array(summary[f"{name}_positions_um"]), abs=0.02
        )
        assert traces.frequencies.values[end] == pytest.approx(
            sorted(summary[f"{name}_frequencies_hz"]), rel=5e-3
        )
    assert traces.frequencies.values.min() == pytest.approx(summary["softest_frequency_hz"], rel=0.01)


def test_the_axial_potential_holds_the_ions_against_their_repulsion(built):
    scene = Scene(Traces(built("separation")))
    places, potential = scene.axial_potential()
    first, second = scene.positions[0, :, 0]
    slope = np.interp(second, places, np.gradient(potential[0], places))
    assert slope == pytest.approx(
        elementary_charge / (4 * np.pi * epsilon_0 * (second - first) ** 2), rel=0.03
    )
    wells = places[1:-1][np.diff(np.sign(np.diff(potential[-1]))) > 0]
    assert wells == pytest.approx([-70e-6, 70e-6], abs=np.diff(places)[0])


def test_a_well_runs_ahead_of_an_ion_by_its_acceleration(built):
    scene = Scene(Traces(built("mixed")))
    (centres, curvature), x = scene.well, scene.positions[:, 0, 0]
    pull = curvature[:, 0, 0] * (centres[:, 0] - x)
    acceleration = np.gradient(np.gradient(x, scene.time), scene.time)
    assert pull == pytest.approx(acceleration, abs=0.1 * acceleration.max())


def test_a_move_beside_a_long_rest_is_still_finely_followed(built):
    traces = Traces(built("parts"))
    assert (traces.path.time < 2.65e-6).sum() > 100


def test_a_label_lies_on_its_electrode_and_far_electrodes_are_left_out(built):
    scene = Scene(Traces(built("wide")))
    outlines = scene.outlines(scene.whole_view(3.5))
    named = {entry.name: entry for entry in outlines}
    assert {None, "e10", "e29"} <= set(named)
    assert "e1" not in named
    assert named["e10"].line == 9
    assert scene.geometry.outlines["e10"][0].contains(named["e10"].anchor[None]).all()


def test_a_chip_along_y_is_seen_from_above_with_the_electrodes_outside_its_rails(built):
    scene = Scene(Traces(built("five wires")))
    view = scene.whole_view(3.5)
    assert view.names == ["y", "−x"]
    assert {"e1", "e3", "e8"} <= {entry.name for entry in scene.outlines(view)}


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        (Polygon(np.array([[0, 0], [0, 2], [1, 2], [1, 0.0]])), 2),
        (Polygon(np.array([[0, 0], [1, 0], [1, 2], [0, 2.0]])), 2),
        (Sector((1, 2)), 3 * np.pi),
        (Sector((0, 2), (1, 2), (5, 5)), 2),
    ],
)
def test_an_outline_encloses_its_area_and_a_hole_takes_it_away(shape, expected):
    assert area(loops_of(shape)) == pytest.approx(expected, rel=2e-3)
    assert area(loops_of(replace(shape, hole=True))) == pytest.approx(-expected, rel=2e-3)
