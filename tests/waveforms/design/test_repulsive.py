import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy.spatial.transform import Rotation

from waveforms.design import design_rotation, repulsive_segments, shortest_confining_duration
from waveforms.errors import InputError, RefusedError

AXES = Rotation.from_rotvec([0.1, 0.2, 0.3]).as_matrix()


def tilted(*eigenvalues):
    return (AXES * np.stack(np.broadcast_arrays(*eigenvalues), axis=-1)[:, None]) @ AXES.T


@pytest.mark.parametrize(
    ("duration", "depth", "expected"),
    [
        (1, -1.79579, [0.0560522, 0.2362771, 0.7637229, 0.9439478]),
        (0.5, -38.3727, [0.0036951, 0.1378834, 0.3621166, 0.4963049]),
    ],
)
def test_reference_segments(duration, depth, expected):
    design = design_rotation(5, duration)
    segments = design.repulsive_segments
    assert [time for segment in segments for time in (segment.start, segment.end)] == approx(
        expected, abs=1e-7
    )
    for segment in segments:
        assert segment.depth == approx(depth, rel=5e-6)
        direction = np.array(segment.direction)
        assert design.curvature(segment.time) @ direction == approx(segment.depth * direction)


@given(st.floats(0.02, 0.98), st.floats(-4, -2))
def test_a_dip_far_shorter_than_the_knots_is_found_in_si_units(centre, exponent):
    width = 10**exponent

    def curvature(time):
        # The lowest eigenvalue is flat at almost every knot, so the samples show no minimum.
        return 1e12 * tilted(1e-3, 2.0, (time * 1e6 - centre) ** 2 - width**2)

    (segment,) = repulsive_segments(curvature, np.linspace(0, 1e-6, 4))
    assert np.array([segment.start, segment.end]) * 1e6 - centre == approx([-width, width], rel=1e-3)
    assert segment.depth == approx(-1e12 * width**2, rel=1e-3)
    assert segment.direction == approx(AXES[:, 2], abs=1e-6)


def test_segments_may_reach_the_ends_and_lie_close_together():
    first, second = repulsive_segments(lambda t: tilted(1, 1, 1e-6 - (t - 0.3) ** 2), [0, 1])
    assert (first.start, first.end, second.start, second.end) == approx((0, 0.299, 0.301, 1))
    assert (first.time, second.time) == (0, 1)


def test_many_segments_each_get_their_own_depth():
    segments = repulsive_segments(lambda t: tilted(5, 5, t * np.cos(t)), np.linspace(1, 320, 700))
    assert [segment.start for segment in segments] == approx(np.pi * (0.5 + 2 * np.arange(51)))
    assert [np.tan(segment.time) * segment.time for segment in segments] == approx(np.ones(51), abs=5e-3)


def test_an_eigenvalue_of_exactly_zero_does_not_repel():
    assert repulsive_segments(lambda t: tilted(0, 1 + t + 1e-4 * t * t, 3), np.linspace(0, 1, 50)) == ()


def test_a_curvature_with_nan_is_not_passed_as_confining():
    with pytest.raises(InputError, match="not finite"):
        repulsive_segments(lambda t: tilted(1, 1, np.where(t > 0.5, np.nan, 1)), [0, 1])


def test_the_papers_family_confines_from_1_1705():
    def confines(duration):
        return not design_rotation(5, duration).repulsive_segments

    assert shortest_confining_duration(confines, 0.5) == 1.171
    assert confines(1.1706)
    assert not confines(1.1704)


@given(st.floats(1.0001, 900))
def test_the_offer_confines_as_printed_and_is_the_least_that_does(threshold):
    offer = shortest_confining_duration(lambda duration: duration >= threshold * 1e-6, 1e-6)
    assert float(f"{offer:.4g}") == offer
    assert threshold * 1e-6 <= offer < threshold * 1.0011e-6


def test_there_is_no_offer_when_every_trial_is_refused():
    def refuses(duration):
        raise RefusedError("no")

    assert shortest_confining_duration(refuses, 1.0) is None
