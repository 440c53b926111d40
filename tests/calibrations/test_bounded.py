import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize

from calibrations import LimitError, VoltageMap, Wiring


@pytest.fixture(scope="module")
def limited(linear, ion):
    return lambda **limits: VoltageMap(linear, ion, Wiring.direct(linear.electrodes, **limits), (0, 2))


def assert_same_trap(mapping, volts, free):
    size = np.abs(mapping.response).max(axis=1) * np.abs(free).max()
    assert (mapping.terms(volts) - mapping.terms(free)) / size == pytest.approx(0, abs=1e-8)


def test_a_golden_gate_rotation_is_met_with_15_percent_less_range(golden_gate, ion, turning):
    target = turning(3.8e6, 4.6e6, 3000)
    free = VoltageMap(golden_gate, ion, Wiring.direct(golden_gate.electrodes)).solve(target)
    limit = 0.85 * np.abs(free).max()
    mapping = VoltageMap(golden_gate, ion, Wiring.direct(golden_gate.electrodes, limit=limit))
    volts = mapping.solve(target)
    assert np.abs(volts).max() == limit
    assert_same_trap(mapping, volts, free)
    assert np.abs(np.diff(volts, axis=0)).max() < 2 * np.abs(np.diff(free, axis=0)).max()


def test_bounded_voltages_are_the_least_that_a_general_solver_finds(limited, turning):
    target = turning(3e6, 4e6, 5000)
    free = limited().solve(target)
    limit = 0.8 * np.abs(free).max()
    mapping = limited(limit=limit)
    volts = mapping.solve(target)
    assert np.abs(volts).max() == limit
    rows = mapping.response / np.linalg.norm(mapping.response, axis=1, keepdims=True)
    for ours, unbounded in zip(volts[::333], free[::333], strict=True):
        same = {"type": "eq", "fun": lambda v, start=unbounded: rows @ (v - start), "jac": lambda _: rows}
        bounds = [(-limit, limit)] * len(ours)
        best = minimize(
            lambda v: (v @ v / 2, v), 0 * ours, jac=True, bounds=bounds, constraints=same, tol=1e-12
        )
        assert ours == pytest.approx(best.x, abs=1e-5)


def test_a_refusal_offers_a_range_that_only_just_does(limited, turning):
    target = turning(3e6, 4e6)
    with pytest.raises(LimitError, match=r"line \w+ needs .* V at .* µs, .* V beyond its limit") as refusal:
        limited(limit=1.0).solve(target, time=np.arange(200) * 2e-8)
    enough = float(re.search(r"to (\S+) V would do", str(refusal.value))[1])
    assert np.abs(limited(limit=enough).solve(target, margin=0.05)).max() <= enough
    with pytest.raises(LimitError):
        limited(limit=0.985 * enough).solve(target)


def test_a_margin_is_left_unused(limited, turning):
    target = turning(3e6, 4e6)
    limit = np.abs(limited().solve(target)).max()
    assert np.abs(limited(limit=limit).solve(target, margin=0.05)).max() == pytest.approx(0.95 * limit)


def test_limits_may_be_one_sided_or_pin_an_electrode(limited, linear, ion, turning):
    target, wiring = turning(3e6, 4e6), Wiring.direct(linear.electrodes)
    free, limits = limited().solve(target), wiring.limits.copy()
    limits[0], limits[3, 0] = (0, 0), free[:, 3].mean()
    mapping = VoltageMap(linear, ion, replace(wiring, limits=limits), (0, 2))
    volts = mapping.solve(target)
    mapping.wiring.check(volts)
    assert not volts[:, 0].any()
    assert_same_trap(mapping, volts, free)


def least_slew(mapping, free, limit):
    """The least largest step that any voltages have, from a general linear program."""
    count, spare = len(free), np.kron(np.eye(len(free)), mapping.spare)
    steps = np.kron(np.diff(np.eye(count), axis=0), np.eye(free.shape[1]))
    ones, zeros = np.ones((len(steps), 1)), np.zeros((len(spare), 1))
    rows = np.block([[steps @ spare, -ones], [-steps @ spare, -ones], [spare, zeros], [-spare, zeros]])
    room = np.concatenate(
        [-steps @ free.ravel(), steps @ free.ravel(), limit - free, limit + free], axis=None
    )
    return linprog(np.eye(rows.shape[1])[-1], rows, room, bounds=(None, None)).fun


@settings(max_examples=12)
@given(st.floats(2.5e6, 3.5e6), st.floats(0.95, 2), st.integers(2, 25))
def test_slew_is_refused_only_where_no_voltages_keep_to_it(limited, turning, frequency, share, samples):
    target, time = turning(frequency, 4e6, samples), np.arange(samples) * 1e-6
    free = limited().solve(target)
    limit = share * np.abs(free).max()
    least = least_slew(limited(), free, limit) * 1e6
    mapping = limited(limit=limit, slew=1.001 * least)
    volts = mapping.solve(target, time=time)
    mapping.wiring.check(volts, time)
    assert_same_trap(mapping, volts, free)
    with pytest.raises(LimitError, match=r"beyond its slew limit .* slew limits 25\.\d% higher"):
        limited(limit=limit, slew=0.8 * least).solve(target, time=time)


def test_a_slew_limit_leaves_the_ends_and_the_holds_alone(limited, turning):
    turn = turning(3e6, 4e6, 60)
    hold = np.repeat(turn[-1:], 3000, axis=0)
    target = np.concatenate([turn, hold, turn[::-1]])
    time, free = np.arange(len(target)) * 2e-8, limited().solve(target)
    mapping = limited(slew=0.85 * np.abs(np.diff(free, axis=0)).max() / 2e-8)
    volts = mapping.solve(target, time=time)
    mapping.wiring.check(volts, time)
    assert_same_trap(mapping, volts, free)
    assert np.array_equal(volts[[0, 1500, -1]], free[[0, 1500, -1]])


def test_slew_is_refused_without_spare_freedom(ring, ion, turning):
    bare = replace(
        ring, span=np.linalg.pinv(np.hstack([ring.gradient, ring.curvature.reshape(9, 9) / 1e4])).T
    )
    mapping = VoltageMap(bare, ion, Wiring.direct(ring.electrodes, slew=1e5))
    with pytest.raises(LimitError, match=r"slew limit of 0\.1 V/µs"):
        mapping.solve(turning(3e5, 1.5e6), time=np.arange(200) * 2e-8)
