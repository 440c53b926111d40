"""Moves between layouts, and everyday moves, confirmed by a Runge-Kutta solver in the exact field."""

from itertools import pairwise

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.everyday import median_quanta
from benchmarks.everyday_requests import request
from benchmarks.long_chip import independent_error, move, on_long_chip, well
from benchmarks.rigs import butterworth, rc
from benchmarks.shots import Errors, quanta
from benchmarks.traps import on_chip, transport

EXACT = {"gain": 0, "cutoff": 0}
THIRD = well([3], 245, 1)
APART = {"kind": "separation", "frequency": "1.2 MHz", "to": ["-70 um", "70 um"], "duration": "30 us"}


def built(ions, *steps, **keys):
    return waveforms.build(on_long_chip(ions, *steps, pairs=11, **{"tolerances": EXACT} | keys))


def ends(program):
    return tuple(1e-6 * np.array(program.summary[f"{end}_positions_um"]) for end in ("start", "end"))


def displaced(program):
    """The quanta on the rig as described."""
    return quanta(program.experiment, program.volts, Errors(), 1, squeezing_every=0, places=ends(program))[0]


@pytest.mark.parametrize(
    ("start", "end", "microseconds"),
    [
        ([well([1], -210, 1), well([2], 70, 1.2)], [well([1], -140, 1.1), well([2], 210, 1.2)], 15),
        ([well([1, 2, 3], 0, 1.1)], [well([1], -105, 1.1), well([2, 3], 105, 1.1)], 45),
        ([well([1], -210, 1), well([2], 0, 1), THIRD], [well([1, 2], -105, 1), THIRD], 50),
        ([well([1, 2], -70, 1.2), THIRD], [well([2, 1], -70, 1.2), THIRD], 30),
        ([well([1], 0, 1, tilt="10 deg")], [well([1], 0, 1.3, tilt="50 deg")], 20),
    ],
    ids=["side by side", "uneven split", "merge beside a third", "swap beside a third", "frequency and tilt"],
)
def test_each_basic_move_ends_at_rest_in_its_layout(start, end, microseconds):
    program = built(sum(len(entry["ions"]) for entry in end), move(start, end, microseconds))
    assert program.summary["total_error"] < 1e-4
    assert independent_error(program) < 1e-4
    places = 1e6 * ends(program)[1][:, 0]
    for entry in end:
        ions = np.array(entry["ions"]) - 1
        assert np.all(np.diff(places[ions]) > 0)
        assert places[ions].mean() == approx(float(entry["position"].split()[0]), abs=0.3)


def test_several_moves_at_once_are_refused_with_layouts_that_build():
    start, end = [well([1, 2, 3], 0, 1)], [well([1], -210, 1), well([2], 0, 1), well([3], 210, 1)]
    with pytest.raises(waveforms.RefusedError) as caught:
        built(3, move(start, end, 50))
    assert caught.value.reason == "several_moves"
    layouts = [start, *caught.value.details["through"], end]
    steps = [move(one, two, 50) for one, two in pairwise(layouts)]
    program = built(3, *steps, refine=False, error_limit=1e9)
    assert 1e6 * ends(program)[1][:, 0] == approx([-210, 0, 210], abs=0.2)


def test_a_layout_is_held_and_a_move_is_undone_on_a_second_trigger():
    layouts = {"a": [well([1], -140, 1), well([2], 140, 1)], "b": [well([1], -105, 1), well([2], 140, 1)]}
    hold = {"kind": "hold", "at": "a", "duration": "2 us"}
    program = built(
        2, hold, {"kind": "move", "to": "b", "duration": "10 us"}, "wait", "return", layouts=layouts
    )
    there, back = program.parts
    assert np.array_equal([there[-1], back[-1]], [back[0], there[0]])
    assert np.array_equal(there[0], waveforms.make_wells(program.experiment.document).volts["a"])
    assert displaced(program) < 2e-4


def test_a_bias_moves_the_window_of_a_split_by_as_much():
    plain, biased = (
        waveforms.build(on_chip(APART | keys, rate="10 MS/s", tolerances=EXACT)).summary["splitting_window"]
        for keys in ({}, {"bias": "5 V/m"})
    )
    assert np.mean(plain) == approx(0, abs=0.05 * np.ptp(plain))
    assert np.mean(biased) == approx(-5, abs=1.5)


@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_drawn_request_is_quiet_on_rigs_that_the_search_never_saw(seed):
    program = waveforms.build(request(seed).content)
    rig, summary = program.rig, program.summary
    lag = max(line.filter.lag for line in rig.lines)
    assert median_quanta(program, program.volts, 3) < 0.02
    assert summary["settling_time"] <= summary["duration"] / 10 + 6 * lag + 4 / rig.sample_rate
    assert summary["expected_quanta_median"] <= summary["expected_quanta_90"]
    assert max(summary["expected_causes"].values()) <= summary["expected_quanta"]


def test_a_well_on_the_sample_rate_travels_at_another_frequency():
    slow = on_chip(transport(280, 0.635, "100 us"), ions=1, filters=butterworth(2, 150), rate="637.755 kS/s")
    program = waveforms.build(slow)
    assert median_quanta(program, program.volts, 3) < 0.1
    assert program.summary["end_frequencies_hz"][0] == approx(635e3, rel=5e-3)
    textbook = waveforms.build(slow, {"refine": False, "error_limit": 1e9}).summary
    assert "beside the sample rate" in textbook["tolerance_advice"][0]


def test_steps_at_three_times_the_rf_do_not_drive_the_modes_of_drawn_rigs():
    """Four coarse steps a sample would come at 3.03 times the RF."""
    program = waveforms.build(on_chip(transport(70, 1, "30 us"), ions=1, filters=rc(300), rate="30.3 MS/s"))
    assert program.summary["expected_quanta"] < 1e-3
    assert median_quanta(program, program.volts, 3) < 1e-3


def test_a_soft_merge_is_given_a_schedule_that_withstands_gain_errors():
    """With the usual clock it leaves some ten quanta."""
    program = waveforms.build(request(54).content)
    assert program.summary["attempts"][0]["choices"]["schedule"]
    assert median_quanta(program, program.volts, 3) < 0.05


def test_samples_in_step_with_the_rf_are_named():
    unfiltered = on_chip(transport(1, 1, "5 us"), ions=1, filters=rc(2e5), rate="20 MS/s", tolerances=EXACT)
    (warning,) = waveforms.build(unfiltered, {"refine": False, "error_limit": 1e9}).summary["warnings"]
    assert "half the RF's frequency" in warning
