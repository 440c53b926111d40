from dataclasses import replace

import numpy as np
import pytest

from calibrations import CalibrationError, VoltageMap, Wiring
from calibrations.fit import fit_calibration
from calibrations.measurements import Column, Measurements
from calibrations.multipoles import derivatives
from calibrations.secular import secular_modes

COLUMNS = (Column("1"), Column("2"), Column("3"), Column("1", "angle"))
NOISE = np.array([500.0, 500, 500, 0.01])


@pytest.fixture(scope="module")
def lab(ring, ion, turning):
    """Measures a trap whose hidden parameters differ from the ring's. Returns those, and the data."""
    mapping = VoltageMap(ring, ion, Wiring.direct(ring.electrodes))

    def measure(seed, rows=20, jitter=0.25):
        random = np.random.default_rng(seed)
        rf, scales, stray = random.normal(1, 0.03), random.normal(1, 0.03, 9), random.normal(0, 2e5, 5)
        true = replace(
            ring,
            curvature=ring.curvature * scales[:, None, None],
            stray_curvature=derivatives(np.append(np.zeros(3), stray))[1],
        )
        volts = mapping.solve(turning(9e5, 1.4e6, rows)) + jitter * random.normal(size=(rows, 9)) * (
            [1] * 8 + [0.1]
        )
        values = []
        for static in true.static_stiffness(ion, volts):
            modes = secular_modes(static, rf * ring.rf.stiffness(ion), ring.rf.angular_frequency)
            values.append([*modes.frequencies / (2 * np.pi), np.arctan2(modes.axes[0, 1], modes.axes[0, 0])])
        noisy = values + NOISE * random.normal(size=(rows, 4))
        return np.concatenate([[rf], scales, stray]), Measurements(
            volts, COLUMNS, noisy, np.tile(NOISE, (rows, 1))
        )

    return measure


def pulls(fit, hidden):
    return [(e.value - true) / e.uncertainty for e, true in zip(fit.estimates, hidden, strict=True)]


@pytest.mark.parametrize("stated", [True, False])
def test_the_uncertainties_cover_the_hidden_values_as_often_as_they_claim(ring, ion, lab, stated):
    found = []
    for seed in range(24):
        hidden, data = lab(seed)
        if not stated:
            data = replace(data, uncertainties=data.uncertainties * np.nan)
        fit = fit_calibration(ring, ion, data)
        assert all(estimate.determined for estimate in fit.estimates)
        found += pulls(fit, hidden)
    assert np.mean(np.abs(found) < 1) == pytest.approx(0.68, abs=0.08)
    assert np.mean(np.abs(found) < 2) == pytest.approx(0.95, abs=0.04)
    assert np.abs(found).max() < 4.5


def test_the_updated_calibration_predicts_the_measurements(ring, ion, lab):
    data = lab(0)[1]
    fit = fit_calibration(ring, ion, data)
    trap = fit.calibration
    modes = secular_modes(
        trap.static_stiffness(ion, data.volts[3]), trap.rf.stiffness(ion), trap.rf.angular_frequency
    )
    assert data.values[3, :3] - modes.frequencies / (2 * np.pi) == pytest.approx(
        fit.residuals[3, :3], abs=1e-3
    )
    assert np.abs(fit.residuals[:, :3]).max() < 2e3 < np.abs(fit.before[:, :3]).max()
    assert fit.chi_square == pytest.approx(1, abs=0.5)


def test_electrodes_that_always_move_together_are_not_told_apart(ring, ion, lab):
    hidden, data = lab(1, jitter=0)
    fit = fit_calibration(ring, ion, data)
    determined = {estimate.name: estimate.determined for estimate in fit.estimates}
    assert not any(determined[f"e{k}"] for k in range(1, 9))
    assert fit.unseen_combinations >= 4
    assert np.abs(pulls(fit, hidden)).max() < 3


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.parametrize("coupling", [0, 6e6])
def test_a_coupling_that_acts_in_second_order_is_not_fitted_to_noise(ring, ion, seed, coupling):
    random = np.random.default_rng(seed)
    volts = random.normal(0, 0.5, (12, 5))[:, [0, 1, 2, 3, 0, 1, 2, 3, 4]] * ([1] * 8 + [0.05])
    hidden = np.array([1.0] * 10 + [0, 0, 0, coupling, 0])
    true = replace(ring, stray_curvature=derivatives(np.append(np.zeros(3), hidden[10:]))[1])
    drive = ring.rf.stiffness(ion), ring.rf.angular_frequency
    exact = np.array(
        [secular_modes(static, *drive).frequencies for static in true.static_stiffness(ion, volts)]
    )
    values = random.normal(exact / (2 * np.pi), 300)
    fit = fit_calibration(ring, ion, Measurements(volts, COLUMNS[:3], values, np.full(values.shape, 300.0)))
    yz = fit.estimates[-2]
    assert not yz.determined
    assert (abs(yz.value) > 1e3) == bool(coupling)
    assert fit.chi_square < 2
    assert np.abs(pulls(fit, hidden)).max() < 3.5


def test_modes_may_be_named_by_axis_and_have_gaps(ring, ion, lab):
    hidden, data = lab(2, rows=40)
    values = data.values.copy()
    along_y = np.abs(np.sin(values[:, 3])) > np.sqrt(0.5)
    values[along_y, :2] = values[along_y, 1::-1]
    values[::2, 2] = np.nan
    named = Measurements(data.volts, tuple(map(Column, "xyz")), values[:, :3], data.uncertainties[:, :3])
    fit = fit_calibration(ring, ion, named)
    assert np.abs(pulls(fit, hidden)).max() < 3
    assert fit.chi_square < 1.5


def test_a_start_that_does_not_even_confine_is_mended(ring, ion, lab):
    hidden, data = lab(3)
    fit = fit_calibration(replace(ring, rf=ring.rf.scaled(0.5, ion)), ion, data)
    assert fit.calibration.rf.amplitude == pytest.approx(hidden[0] * ring.rf.amplitude, rel=1e-3)


def test_understated_noise_widens_the_uncertainties(ring, ion, lab):
    hidden, data = lab(4)
    fit = fit_calibration(ring, ion, replace(data, uncertainties=data.uncertainties / 10))
    assert fit.chi_square > 50
    assert np.abs(pulls(fit, hidden)).max() < 3.5


def test_too_few_measurements_need_stated_uncertainties(ring, ion, lab):
    data = lab(5, rows=2)[1]
    with pytest.raises(CalibrationError, match="too few"):
        fit_calibration(ring, ion, replace(data, uncertainties=data.uncertainties * np.nan))
