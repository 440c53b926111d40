"""A ring whose centre pad is grounded cannot change the in-plane trace."""

import numpy as np
import pytest

import waveforms
from benchmarks.reference import PHASES, reference_score
from benchmarks.rigs import rc, rig
from benchmarks.traps import on_ring

TURN = {"kind": "rotation", "frequencies": ["1 MHz", "1.5 MHz"], "duration": "3 us"}


@pytest.fixture(scope="module")
def wedges():
    """Builds steps on the wedges, starting with the nearest frequencies that a refusal names."""
    lines = rig([[rc(1000)]] * 9)
    lines["lines"]["e9"] = {"fixed": "0 V"}
    with pytest.raises(waveforms.RefusedError) as caught:
        waveforms.build(on_ring(TURN, rig=lines))
    nearest = [f"{entry} Hz" for entry in caught.value.details["nearest_frequencies_hz"]]
    return lambda step, *more: waveforms.build(
        on_ring(TURN | step | {"frequencies": nearest}, *more, rig=lines)
    )


def independent(program, volts, angle):
    assert program.summary["fixed_trace"]
    return reference_score(program.experiment, volts, angle, 2.5e-6, 1e-8, PHASES[:1])


def test_a_quarter_turn_and_its_return(wedges):
    program = wedges({}, "wait", "return")
    assert independent(program, program.parts[0], np.pi / 2).total_error < 1e-6
    assert independent(program, program.volts, 0).total_error < 1e-6
    assert program.playlist.repeats


def test_a_swap(wedges):
    program = wedges({"kind": "swap", "duration": "5 us"})
    reference = independent(program, program.volts, 0)
    assert reference.gained_quanta + reference.swap_error({0: [1], 1: [0]}) < 1e-6


def test_the_fastest_turn(wedges):
    program = wedges({"duration": "fastest"})
    assert program.summary["duration"] < 3e-6
    assert independent(program, program.volts, np.pi / 2).total_error < 1e-6
