import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import signal, special

from hardware.errors import RigError
from hardware.filters import MAX_ORDER, Filter

CUTOFF = 1.3e6
OMEGA = 2 * np.pi * CUTOFF
FREQUENCIES = CUTOFF * np.geomspace(0.01, 30, 60)
ORDERS = range(1, MAX_ORDER + 1)


def step(filter, period, count):
    return 1 + filter.step_remainder(np.zeros(1), period, count)[:, 0]


def scipy_step(filter, period, count):
    """In units of the period, where SciPy's polynomials stay well scaled."""
    zeros, poles = np.array(filter.zeros) * period, np.array(filter.poles) * period
    gain = (np.prod(-poles) / np.prod(-zeros)).real
    return signal.step((zeros, poles, gain), T=np.arange(count, dtype=float))[1]


@pytest.mark.parametrize("order", ORDERS)
def test_butterworth_and_bessel_match_scipy(order):
    for ours, theirs in [
        (Filter.butterworth(order, CUTOFF), signal.butter(order, OMEGA, analog=True, output="zpk")),
        (Filter.bessel(order, CUTOFF), signal.bessel(order, OMEGA, analog=True, norm="mag", output="zpk")),
    ]:
        expected = signal.freqs_zpk(*theirs, 2 * np.pi * FREQUENCIES)[1]
        np.testing.assert_allclose(ours.response(FREQUENCIES), expected, rtol=1e-8)
        assert abs(ours.response(CUTOFF)) == pytest.approx(math.sqrt(0.5), rel=1e-12)
        np.testing.assert_allclose(step(ours, 30e-9, 200), scipy_step(ours, 30e-9, 200), atol=1e-9)


@pytest.mark.parametrize("count", [1, 2, 3, 8])
def test_equal_poles_give_the_gamma_distribution(count):
    filter = Filter.cascade([Filter.rc(CUTOFF)] * count)
    offsets = np.array([0, 7e-9, 19e-9, 150e-9])
    times = 20e-9 * np.arange(301)[:, None] + offsets
    expected = -special.gammaincc(count, OMEGA * times)
    np.testing.assert_allclose(filter.step_remainder(offsets, 20e-9, 301), expected, atol=1e-13)
    assert filter.lag == pytest.approx(count / OMEGA)


@pytest.mark.parametrize("zero", [-3 * OMEGA, -0.5 * OMEGA, 2 * OMEGA])
def test_a_zero_makes_the_step_jump(zero):
    filter = Filter((-OMEGA,), (zero,))
    expected = 1 - (1 + OMEGA / zero) * np.exp(-OMEGA * 1e-8 * np.arange(100))
    np.testing.assert_allclose(step(filter, 1e-8, 100), expected, atol=1e-13)


def test_a_notch_blocks_its_frequency_and_rings():
    damped = OMEGA * math.sqrt(1 - 0.25**2)
    notch = Filter((-0.25 * OMEGA + 1j * damped, -0.25 * OMEGA - 1j * damped), (1j * OMEGA, -1j * OMEGA))
    times = 1e-8 * np.arange(400)
    expected = 1 - 0.5 * OMEGA / damped * np.exp(-0.25 * OMEGA * times) * np.sin(damped * times)
    np.testing.assert_allclose(step(notch, 1e-8, 400), expected, atol=1e-13)
    assert abs(notch.response(CUTOFF)) < 1e-14


stages = st.builds(
    lambda shape, order, cutoff: shape(order, cutoff),
    st.sampled_from([Filter.butterworth, Filter.bessel]),
    st.integers(1, 3),
    st.floats(2e5, 5e6),
) | st.builds(lambda p, z: Filter((-p,), (-z,)), st.floats(1e6, 1e7), st.floats(2e6, 1e8))


@given(st.lists(stages, min_size=1, max_size=3))
def test_a_cascade_multiplies_responses_and_adds_lags(filters):
    whole = Filter.cascade(filters)
    product = np.prod([f.response(FREQUENCIES) for f in filters], axis=0)
    np.testing.assert_allclose(whole.response(FREQUENCIES), product, rtol=1e-12)
    assert whole.lag == pytest.approx(-np.angle(whole.response(1.0)) / (2 * np.pi), rel=1e-6, abs=1e-15)
    np.testing.assert_allclose(step(whole, 5e-8, 60), scipy_step(whole, 5e-8, 60), atol=1e-9)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-6, 1e-10])
def test_settling_time_of_one_pole(tolerance):
    exact = -math.log(tolerance) / OMEGA
    assert exact <= Filter.rc(CUTOFF).settling_time(tolerance) <= 1.01 * exact


@pytest.mark.parametrize(
    "filter",
    [
        Filter.butterworth(6, CUTOFF),
        Filter.bessel(8, CUTOFF),
        Filter((-OMEGA, -OMEGA / 1e4), (-OMEGA / (1e4 - 1e-3),)),
        Filter((OMEGA * (-0.02 + 1j), OMEGA * (-0.02 - 1j))),
    ],
)
def test_the_step_stays_settled_and_was_not_long_before(filter):
    settled = filter.settling_time(1e-5)
    remainder = np.abs(step(filter, settled / 20000, 60000) - 1)
    assert remainder[20000:].max() <= 1e-5
    assert remainder[19000:20000].max() > 1e-5


def test_a_wire_does_nothing():
    wire = Filter.cascade([])
    assert (wire.response(1e9), wire.lag, wire.settling_time(1e-9)) == (1, 0, 0)
    assert not wire.step_remainder(np.zeros(2), 1e-9, 3).any()


def test_scaling_moves_the_cutoff():
    np.testing.assert_allclose(Filter.bessel(4, CUTOFF).scaled(2).poles, Filter.bessel(4, 2 * CUTOFF).poles)


@pytest.mark.parametrize(
    ("make", "key"),
    [
        (lambda: Filter((1.0,)), "poles"),
        (lambda: Filter((0.0,)), "poles"),
        (lambda: Filter((1j, -1j)), "poles"),
        (lambda: Filter((math.nan,)), "poles"),
        (lambda: Filter((-1 + 1j,)), "poles"),
        (lambda: Filter((-1 + 1j, -1 + 1j, -1 - 1j)), "poles"),
        (lambda: Filter((-1.0,), (-2.0, -3.0)), "zeros"),
        (lambda: Filter.butterworth(0, 1e6), "order"),
        (lambda: Filter.bessel(MAX_ORDER + 1, 1e6), "order"),
        (lambda: Filter.rc(-1), "cutoff"),
        (lambda: Filter.rc(math.inf), "cutoff"),
        (lambda: Filter.rc(math.nan), "cutoff"),
    ],
)
def test_an_impossible_filter_is_refused(make, key):
    with pytest.raises(RigError) as caught:
        make()
    assert caught.value.key == (key,)
