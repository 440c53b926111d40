"""Derivatives along a line, against the exact field of the rectangles that they were computed from."""

from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.io import savemat

import waveforms
from calibrations.taylor import CURVATURE
from waveforms.files.text.ions import parse_ion

ION = parse_ion("40Ca+")
METRES = ("--length-unit", "m")
X = np.arange(-200.0, 201, 10)
ORDERS = np.repeat([0, 1, 2], [1, 3, 6])[:, None]


def derivatives(chip, x, names=None):
    """(electrodes, 10, positions) in SI, on the RF null."""
    points = np.column_stack([x, 0 * x, 0 * x + 69.94])
    upper = np.triu_indices(3)
    return np.array(
        [
            [chip.potential(n, points), *chip.gradient(n, points).T, *chip.curvature(n, points)[:, *upper].T]
            for n in names or chip.dc
        ]
    )


@pytest.fixture(scope="module")
def dc(chip):
    return derivatives(chip, X)


def assert_is_the_chip(chip, result):
    assert result.exit_code == 0, result.stderr
    between = np.array([-155.0, -33, 4, 127])
    exact = derivatives(chip, between)[:, 1:].transpose(2, 0, 1)
    terms = result.trap.taylor(np.outer(between, [1e-6, 0, 0]), ION)[:, :-2]
    for part in (slice(3), slice(3, 9)):
        assert terms[..., part] == approx(exact[..., part], abs=1e-4 * np.abs(exact[..., part]).max())


def test_the_sample(make, samples):
    path = samples / "line-derivatives/moments.npz"
    trap = make(path, *METRES, "--rf-frequency", "40MHz", "--rf-unit", "eV", "--ion", "Ca40").trap
    with np.load(path) as file:
        terms = trap.taylor(np.outer(file["x"], [1, 0, 0]), ION)[:, :3, :9].transpose(1, 2, 0)
        assert terms[:, :3] == approx(file["dc"][:, 1:4], abs=0.1)
        assert terms[:, 3:] == approx(file["dc"][:, 4:], abs=1e3)
    q = np.sqrt(8 * ION.charge_to_mass * 2e8) / (2 * np.pi * 40e6)
    assert np.abs(trap.rf.mathieu_q(ION)) == approx(np.diag([0, q, q]), abs=1e-6)


LAYOUTS = {
    "twelve rows": lambda dc: {"x": X * 1e-6, "dc": np.concatenate([dc, dc[:, :2]], axis=1)},
    "falling, positions first": lambda dc: {"x": X[::-1] * 1e-6, "dc": dc.transpose(2, 0, 1)[::-1]},
    "an array each": lambda dc: {"x_um": X, **{f"DC{k}": rows.T for k, rows in enumerate(dc)}},
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(make, chip, dc, layout):
    np.savez("line.npz", **LAYOUTS[layout](dc))
    result = make("line.npz", *METRES)
    assert_is_the_chip(chip, result)
    assert ("rows of dc after the tenth" in result.stderr) == (layout == "twelve rows")
    assert result.trap.height == approx(70e-6, rel=0.3)
    assert result.trap.potentials.covers(np.array([[2e-4, 0, 0], [2.1e-4, 0, 0]])).tolist() == [True, False]


def test_the_advice_leads_to_the_right_field(make, refused, chip, dc):
    savemat("line.mat", {"positions": X, "dc": dc * 1e-3**ORDERS, "names": np.array(list(chip.dc), object)})
    refused("does not say its unit of length", "line.mat")
    options = ("line.mat", "--length-unit", "mm")
    refused("Give --axis", *options)
    refused("do not change along y", *options, "--axis", "y")
    refused("and the positions' with --position-unit", *options, "--axis", "x")
    result = make(*options, "--axis", "x", "--position-unit", "um", "--position", "50")
    assert_is_the_chip(chip, result)
    assert (result.trap.electrodes, result.trap.origin) == (tuple(chip.dc), approx([50e-6, 0, 0]))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda dc: dc[:, [0, 1, 2, 3, 4, 7, 9, 5, 6, 8]], "xx + yy + zz is not zero"),
        (lambda dc: dc * np.where(ORDERS == 1, -1, 1), "as their derivatives say"),
        (lambda dc: dc * np.where(ORDERS > 0, -1, 1), "as their derivatives say"),
        (lambda dc: np.where(X == 0, np.nan, dc), "NaN"),
        (lambda dc: dc[:, :6], "no array (electrodes, 10, 41)"),
    ],
)
def test_other_rows_are_refused(refused, dc, change, words):
    np.savez("line.npz", x=X * 1e-6, dc=change(dc))
    refused(words, "line.npz", *METRES)


def test_a_pseudopotential_that_is_not_uniform_is_warned_of(make, dc):
    pseudo = np.outer([0, 0, 400, 0, 0, 0, 0, 2e8, 0, 2e8], 1 + X / 1000)
    np.savez("line.npz", x=X * 1e-6, dc=dc, rf=pseudo)
    warnings = make("line.npz", *METRES).stderr
    assert "changes by 11% along the line" in warnings and "null is 2 µm from the line" in warnings


def test_a_transport_on_the_line_is_right_in_the_exact_field(make, chip, dc):
    np.savez("line.npz", x=X * 1e-6, dc=dc, names=list(chip.dc), RF=derivatives(chip, X, ["RF"])[0])
    make("line.npz", *METRES, "--rf-electrode", "RF", "--rf-frequency", "40MHz", "--rf-amplitude", "70V")
    rig = {
        "sample_rate": "25 MS/s",
        "instruments": {"dac": {"model": "generic", "channels": 16, "bits": 16, "range": "10 V"}},
        "lines": {name: {"channel": f"dac.{k + 1}"} for k, name in enumerate(chip.dc)},
    }
    step = {"kind": "transport", "frequency": "1 MHz", "from": "-70 um", "to": "70 um", "duration": "10 us"}
    experiment = {"ion": "40Ca+", "calibration": str(Path("out.yaml").absolute()), "rig": rig, "axis": "x"}
    volts = waveforms.build({**experiment, "protocol": [step]}).volts
    for row, rows in zip(volts[[0, -1]], derivatives(chip, np.array([-70.0, 70])).T, strict=True):
        terms = rows[1:] @ row
        axial = terms[CURVATURE[0, 0]]
        assert np.sqrt(ION.charge_to_mass * axial) / (2 * np.pi) == approx(1e6, rel=5e-3)
        assert np.abs(terms[:3] / axial).max() < 0.2e-6
