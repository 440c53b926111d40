"""Taylor terms against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from pytest import approx

from calibrations import Calibration, RfDrive
from calibrations.taylor import CURVATURE, TERMS, derivative, harmonics, pack, shifting, sphere_fit

# exp(k·r) is harmonic if k·k = 0, and each derivative multiplies it by a component of k.
WAVE = np.array([0.6, 1.0j, 0.8])


def wave_terms(point):
    return np.array([(np.prod(WAVE ** np.array(order)) * np.exp(WAVE @ point)).real for order in TERMS])


def test_shifted_terms_converge_at_their_order():
    offsets = np.array([[0.1, -0.2, 0.15]]) * [[1], [0.5]]
    errors = np.abs(
        shifting(offsets) @ wave_terms(np.zeros(3)) - [wave_terms(entry)[:9] for entry in offsets]
    )
    assert errors[0, :3].max() < 1e-6
    assert errors[0, :3].max() / errors[1, :3].max() == approx(2**6, rel=0.2)
    assert errors[0, 3:].max() / errors[1, 3:].max() == approx(2**5, rel=0.2)


@pytest.mark.parametrize("order", [(0, 0, 3), (2, 0, 2), (0, 2, 4), (0, 0, 6)])
def test_laplaces_equation_gives_the_derivatives_that_are_not_kept(order):
    found = derivative(wave_terms(np.zeros(3)), harmonics([0.0] * 3, 5), order)
    assert found == approx(np.prod(WAVE ** np.array(order)).real)


def test_the_gradients_on_a_sphere_give_the_terms():
    points, inverse = sphere_fit()
    gradients = np.array([wave_terms(0.1 * point)[:3] for point in points])
    found = np.tensordot(inverse, gradients) / 0.1 ** (np.sum(TERMS, axis=1) - 1)
    assert found == approx(wave_terms(np.zeros(3)), abs=1e-4)


def test_a_quadratic_calibration_is_its_parabola_even_with_a_trace(ion):
    gradient, curvature = np.array([[1.0, 2, 3]]), np.array([[[4.0, 1, 0], [1, 5, 2], [0, 2, 6]]])
    rf = RfDrive(40e6, 7.0, np.diag([1.0, -1, 0]))
    terms = Calibration(("a",), gradient, curvature, rf, np.ones(3)).taylor(np.array([[1.0, 0, -1]]), ion)[0]
    assert terms[:, :3] == approx(np.array([[5, 1, -3], [1, 1, 1], [7, 0, 0]]))
    assert terms[0, 3:] == approx(pack(gradient, curvature)[0, 3:])
    assert terms[2, CURVATURE] == approx(7 * rf.curvature)


def above_a_disc(radius, z, order):
    """A derivative along the axis of 1 − z/√(z² + R²), in µm."""
    top, base = Polynomial([0, -1]), Polynomial([radius**2, 0, 1])
    for n in range(order):
        top = top.deriv() * base - (n + 0.5) * top * base.deriv()
    return top(z) / base(z) ** (order + 0.5)


@pytest.mark.parametrize("order", range(1, 7))
def test_a_ring_trap_far_from_its_null_keeps_what_a_fit_has_scaled(ring, ion, order):
    fitted = replace(
        ring, gradient=0.9 * ring.gradient, curvature=0.9 * ring.curvature, rf=ring.rf.scaled(1.1, ion)
    )
    terms = fitted.taylor(np.array([[0, 0, 130e-6]]), ion)[0]
    found = derivative(terms.T, harmonics([0.0] * 3, 5), (0, 0, order)) * 1e-6**order
    pad, outer = (above_a_disc(radius, 130, order) for radius in (60, 200))
    assert found[-3:] == approx([0.9 * pad, 0, 1.1 * ring.rf.amplitude * (outer - pad)], rel=1e-4, abs=0)
