from itertools import product

import numpy as np
import pytest
from rectset.rectangle_electrode import rect_el_gradient, rect_el_hessian, rect_el_potential

from calibrations import CalibrationError
from calibrations.grids import fit_grid, grid_null

EDGES = (100, 400, -80, 150)
ION = np.array([0.0, 0, 80])


def grid(half_widths, counts):
    return ION + np.array(
        list(product(*(np.linspace(-h, h, n) for h, n in zip(half_widths, counts, strict=True))))
    )


@pytest.mark.parametrize(
    ("half_widths", "counts", "tolerance"),
    [((1, 1, 1), (3, 3, 3), 1e-3), ((10, 10, 10), (7, 7, 7), 1e-6), ((10, 600, 10), (5, 121, 5), 1e-5)],
)
def test_a_grid_gives_the_exact_derivatives(half_widths, counts, tolerance):
    points = grid(half_widths, counts)
    fit = fit_grid(points, rect_el_potential(*points.T, *EDGES), ION)
    for ours, exact in ((fit.gradient, rect_el_gradient), (fit.curvature, rect_el_hessian)):
        expected = exact(*ION, *EDGES)
        assert ours == pytest.approx(expected, abs=tolerance * np.abs(expected).max())


def test_the_residual_measures_the_noise():
    points = grid((10, 10, 10), (11, 11, 11))
    clean = rect_el_potential(*points.T, *EDGES)
    noisy = clean + 1e-3 * clean.std() * np.random.default_rng(0).normal(size=len(clean))
    fit = fit_grid(points, noisy, ION)
    assert fit.residual == pytest.approx(1e-3, rel=0.1)
    assert fit.points == len(points)


def test_the_rf_null_is_found_in_a_grid():
    points = grid((15, 15, 15), (9, 9, 9))
    rails = sum(rect_el_potential(*points.T, x, x + 100, -1e5, 1e5) for x in (-147, 53))
    assert grid_null(points, rails, ION) == pytest.approx([3, 0, np.sqrt(50 * 150)], abs=1e-3)


@pytest.mark.parametrize(
    ("counts", "centre", "message"),
    [((9, 9, 1), ION - [0, 0, 10], "not a plane"), ((5, 5, 5), 0 * ION, "outside")],
)
def test_a_grid_that_cannot_tell_is_refused(counts, centre, message):
    points = grid((10, 10, 10), counts)
    with pytest.raises(CalibrationError, match=message):
        fit_grid(points, rect_el_potential(*points.T, *EDGES), centre)
