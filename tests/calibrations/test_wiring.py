from dataclasses import replace

import numpy as np
import pytest

from calibrations import CalibrationError, LimitError, Wiring


@pytest.fixture
def wiring():
    """Lines a and b share one channel, b inverted and offset. Line c has its own."""
    return Wiring(
        electrodes=("a", "b", "c"),
        channels=("dac.1", "dac.2"),
        gains=np.array([[1.0, 0], [-2, 0], [0, 10]]),
        offsets=np.array([0.0, 1, 0]),
        limits=np.array([[-4.0, 4], [-5, 11], [-np.inf, np.inf]]),
        slew=np.array([3e6, 4e6, np.inf]),
        ranges=np.array([[-10.0, 10], [-1, 1]]),
    )


def test_a_channel_obeys_its_range_and_all_its_lines(wiring):
    assert np.array_equal(wiring.channel_bounds, [[-4, -1], [3, 1]])
    assert np.array_equal(wiring.channel_slew, [2e6, np.inf])


def test_tightening_shrinks_about_the_middle(wiring):
    tight = wiring.tightened(0.25)
    assert np.array_equal(tight.limits, [[-3, 3], [-3, 9], [-np.inf, np.inf]])
    assert np.array_equal(tight.channel_slew, [1.5e6, np.inf])


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([3.5, 0], "line b needs -6 V at 2 µs, 1 V beyond its limit of -5 V"),
        ([0, -1.25], r"channel dac.2 \(line c\) needs -1.25 V at 2 µs, 0.25 V beyond"),
        ([2.5, 0], "line b needs 5 V/µs at 2 µs, 1 V/µs beyond its slew limit of 4 V/µs"),
        ([np.nan, 0], "channel dac.1 is not a number at 2 µs"),
    ],
)
def test_a_breach_names_the_line_the_time_and_the_excess(wiring, last, message):
    time = np.array([0, 1e-6, 2e-6])
    wiring.check(np.array([[0, 0], [2, 1], [3.0, -1]]), time)
    with pytest.raises(LimitError, match=message):
        wiring.check(np.array([[0, 0], [0, 0], last]), time)


@pytest.mark.parametrize("step", [16383, 16384, 16385])
def test_no_step_hides_between_blocks(wiring, step):
    samples = np.zeros((20000, 2))
    samples[step:, 0] = 1
    with pytest.raises(LimitError, match=f"at {step / 10} µs"):
        wiring.check(samples, np.arange(20000) * 1e-7)


def test_an_electrode_has_one_line(wiring):
    with pytest.raises(CalibrationError, match="several channels"):
        replace(wiring, gains=np.ones((3, 2)))
