from math import pi, radians

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from scipy.integrate import quad

from waveforms.design import design_rotation, perfect_lambdas
from waveforms.design.amplitude import real_amplitude
from waveforms.design.scaling import PolynomialStage
from waveforms.errors import RefusedError


def family(ratio, duration, angle):
    return PolynomialStage(duration, (1, ratio), (1, ratio), angle)


@pytest.mark.parametrize(
    ("ratio", "duration", "degrees", "expected"),
    [
        (5, 5, 90, (18.81860732, 27.8385, 36.3577, 42.2610)),
        (5, 3, 90, (21.89771208, 37.0365, 45.4516)),
        (5, 10, 90, (16.95849518, 20.7380, 26.0898)),
        (5, 1, 90, (38.44534624, 53.4344)),
        (5, 0.5, 90, (48.91386924,)),
        (2, 5, 90, (15.72429814, 32.8852)),
        (10, 5, 90, (25.58183561, 31.2763)),
        (1, 5, 90, (19.47781201, 37.9780)),
        (5, 3, 30, (2.74282662, 11.5348)),
        (5, 3, 60, (10.87089198, 21.8346)),
        (5, 3, 120, (-10.87089198,)),
    ],
)
def test_reference_roots(ratio, duration, degrees, expected):
    roots = perfect_lambdas(ratio, duration, radians(degrees), count=len(expected))
    assert roots[0] == approx(expected[0], abs=1e-8)
    assert roots == approx(expected, abs=1e-4)
    for number, root in enumerate(roots, 1):
        design = design_rotation(ratio, duration, radians(degrees), root=number)
        assert design.lambda_ == root
        assert design.b < 1e-18


def test_an_isotropic_trap_swaps_when_the_two_diagonals_part_by_half_a_period():
    (root,) = perfect_lambdas(1, 7)
    gap = quad(lambda s: sum(sign / (1 - sign * root * (s - s * s) ** 3) ** 2 for sign in (1, -1)), 0, 1)[0]
    assert 7 * gap == approx(pi, abs=1e-9)


def test_the_square_of_the_amplitude_is_b():
    (amplitude,) = real_amplitude(family(3, 2, 1.1), np.array([-12.0]), 200)
    assert amplitude**2 == approx(design_rotation(3, 2, 1.1, lambda_=-12).b, abs=1e-9)


@settings(max_examples=10)
@given(st.floats(0.2, 8), st.floats(0.5, 12), st.floats(0.1, 1.5))
def test_no_sign_change_of_a_dense_scan_is_missed(ratio, duration, angle):
    roots = np.array(perfect_lambdas(ratio, duration, angle, count=3))
    stage, reach = family(ratio, duration, angle), abs(roots[-1]) * (1 - 1e-6)
    low = 0 if ratio == 1 else -min(reach, 0.9 * stage.lambda_limit(-1))
    grid = np.linspace(low, min(reach, 0.9 * stage.lambda_limit(1)), 400)
    signs = np.sign(real_amplitude(stage, grid, 400))
    for index in np.flatnonzero(signs[1:] != signs[:-1]):
        assert np.any((grid[index] - 1e-4 <= roots) & (roots <= grid[index + 1] + 1e-4))


def test_a_pair_of_roots_is_found_until_it_merges():
    apart, merged = 18.75, 19.0
    for _ in range(22):
        duration = (apart + merged) / 2
        first, second = perfect_lambdas(5, duration, count=2)
        if second < 18:
            apart, pair = duration, (first, second)
        else:
            merged = duration
    assert 0 < pair[1] - pair[0] < 0.02
    assert all(design_rotation(5, apart, lambda_=root).b < 2e-18 for root in pair)


def test_a_slow_protocol_takes_the_least_lambda_at_which_b_is_negligible():
    design = design_rotation(5, 3000)
    assert design.b == approx(1e-18, rel=0.05, abs=0)
    assert design_rotation(5, 3000, lambda_=0.9 * design.lambda_).b > 1e-16
    roots = perfect_lambdas(5, 3000, count=3)
    assert roots[0] == design.lambda_
    assert np.all(np.diff(roots) > 1e-3)


def test_a_slow_turn_that_never_nears_an_isotropic_trap_needs_no_lambda():
    assert design_rotation(5, 5000, 1.0).lambda_ == 0


def test_a_root_beyond_reach_is_refused_with_the_remedy(monkeypatch):
    monkeypatch.setattr("waveforms.design.panels._MAX_STEPS", 256)
    with pytest.raises(RefusedError, match="or lengthen the duration") as refusal:
        design_rotation(5, 3, root=50)
    assert refusal.value.reason == "no_root"
