import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation
from scipy.special import mathieu_a, mathieu_b

from calibrations.errors import UnstableTrapError
from calibrations.secular import periodic_orbit, secular_curvature, secular_modes

# With Ω = 2 the equation is Mathieu's own: K = a and Q = 2q.
DRIVE = 2.0


def linear_trap(a, q):
    return np.diag([a, 0.01, 0.02]), np.diag([2 * q, 0.0, 0.0]), DRIVE


def tunes_by_integration(static, rf):
    def slope(t, state):
        position, velocity = state.reshape(2, 3, 6)
        return np.ravel([velocity, -(static + rf * np.cos(DRIVE * t)) @ position])

    turn = solve_ivp(slope, (0, np.pi), np.eye(6).ravel(), "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
    return np.sort(np.angle(np.linalg.eigvals(turn.reshape(6, 6))))[3:] / np.pi


@given(st.floats(0.05, 0.55), st.integers(0, 1000))
def test_frequencies_match_the_map_over_one_period(q, seed):
    turn = Rotation.random(random_state=seed).as_matrix()
    static, rf = turn @ np.diag([-0.4, -0.6, 1.0]) @ turn.T * q**2 / 20, np.diag([q, q, -2 * q]) / 1.5
    assert secular_modes(static, rf, DRIVE).frequencies == pytest.approx(
        tunes_by_integration(static, rf), rel=1e-7
    )


@pytest.mark.parametrize("q", [0.1, 0.5, 0.85])
def test_stability_ends_at_mathieus_characteristic_values(q):
    for edge, inward, fault in (
        (mathieu_a(0, q), 1, "does not confine along x"),
        (mathieu_b(1, q), -1, "edge"),
    ):
        assert len(secular_modes(*linear_trap(edge + inward * 1e-5, q)).frequencies) == 3
        with pytest.raises(UnstableTrapError, match=fault):
            secular_modes(*linear_trap(edge - inward * 1e-5, q))


def test_the_series_stops_confining_where_mathieus_equation_does():
    assert abs(secular_curvature(*linear_trap(mathieu_a(0, 0.3), 0.3))[0, 0]) < 1e-3 * 0.3**2 / 2


def test_equal_modes_are_orthogonal():
    axes = secular_modes(np.diag([-0.005, -0.005, 0.01]), np.diag([0.6, -0.6, 0.0]), DRIVE).axes
    assert axes @ axes.T == pytest.approx(np.eye(3), abs=1e-9)


def test_a_displaced_ion_has_micromotion_of_half_q():
    orders = np.arange(-4, 5)
    orbit = periodic_orbit(*linear_trap(0.0, 0.05), np.array([-1e-3, 0, 0]), orders)[:, 0]
    assert orbit[4] == pytest.approx(1e-3 / (0.05**2 / 2), rel=3e-3)
    assert (orbit[3] + orbit[5]) / orbit[4] == pytest.approx(0.05 / 2, rel=3e-3)
