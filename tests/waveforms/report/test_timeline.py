import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from waveforms.report.timeline import Timeline


def two_moves(rest):
    """Ramps of 100 steps before and after a rest, at one step a second."""
    values = np.concatenate([np.arange(100.0), np.full(rest, 100.0), np.arange(101.0, 201.0)])[:, None]
    time = np.arange(len(values), dtype=float)
    return Timeline.of(time, values, time[-1], settling=20), time


def test_a_long_rest_is_squeezed_once_the_lines_have_settled():
    timeline, time = two_moves(100_000)
    assert timeline.rests.tolist() == [[120, 100_099]]
    assert np.ptp(timeline.position(timeline.rests[0])) < 0.1
    assert timeline.shown(time).sum() < 230
    assert timeline.time_at(timeline.position(time)) == pytest.approx(time)


def test_a_short_rest_and_a_constant_are_left_as_they_are():
    timeline, time = two_moves(50)
    assert timeline.position(time) == pytest.approx(time / time[-1])
    assert not len(Timeline.of(time, np.ones((len(time), 2)), time[-1]).rests)


@given(st.integers(5_000, 50_000), st.floats(0, 1), st.sampled_from([-1.0, 1.0]))
def test_an_envelope_keeps_a_peak_of_one_sample_in_its_place(count, where, height):
    time, values = np.arange(count, dtype=float), np.zeros((count, 2))
    peak = round(where * (count - 1))
    values[peak, 1] = height
    times, drawn = Timeline(time[-1], np.empty((0, 2))).envelope(time, values)
    assert len(times) <= 2400
    assert (np.diff(times) >= 0).all()
    assert (height * drawn).max(axis=0).tolist() == [0, 1]
    assert abs(times[np.abs(drawn[:, 1]).argmax()] - peak) < count / 1000
