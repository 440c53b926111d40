"""Imported grids against the exact field of the rectangles that they were computed from."""

import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.constants import elementary_charge

from calibrations.taylor import CURVATURE
from waveforms.files.text.ions import parse_ion

ION = parse_ion("40Ca+")
NAMES = ("a2", "b3", "left", "RF")
DRIVE = ("--length-unit", "um", "--rf-electrode", "RF", "--rf-frequency", "40MHz")
NULL = np.array([[0, 0, 69.94]])


def box(half, counts):
    return np.array(list(product(*map(np.linspace, np.negative(half), half, counts)))) + np.array([0, 0, 70])


def save(chip, points, noise=0.0, **arrays):
    random = np.random.default_rng(0)
    volts = {name: chip.potential(name, points) + noise * random.normal(size=len(points)) for name in NAMES}
    np.savez("grid.npz", points=points, **volts | arrays)
    return "grid.npz"


def misses(chip, trap, points):
    """The largest errors of the gradients and the curvatures, DC and RF alike, as shares of the largest."""
    terms = trap.taylor(points * 1e-6, ION)[:, [0, 1, 2, -1]]
    ours = terms[..., :3], terms[..., CURVATURE]
    exact = (
        np.stack([entry(name, points) for name in NAMES], 1) for entry in (chip.gradient, chip.curvature)
    )
    return [np.abs(a - b).max() / np.abs(b).max() for a, b in zip(ours, exact, strict=True)]


@pytest.mark.parametrize(("noise", "bounds"), [(0, (1e-4, 1e-3)), (1e-5, (2e-3, 2e-2))])
def test_a_long_grid_holds_along_its_axis(make, chip, noise, bounds):
    result = make(save(chip, box((200, 10, 10), (81, 5, 5)), noise), *DRIVE, "--rf-amplitude", "1V", "--json")
    axis = NULL + np.linspace(-190, 190, 39)[:, None] * [1, 0, 0]
    assert np.all(np.less(misses(chip, result.trap, axis), bounds))
    potentials = result.trap.potentials
    assert potentials.covers(1e-6 * (NULL + np.array([[199, 9, 9], [201, 0, 0], [0, 11, 0]]))).tolist() == [
        1,
        0,
        0,
    ]
    assert potentials.height == approx(70e-6, rel=0.25)
    if noise:
        variation = chip.potential("a2", box((200, 10, 10), (81, 5, 5))).std()
        assert json.loads(result.stdout)["residuals"]["a2"] == approx(noise / variation, rel=0.25)


def test_a_grid_that_reaches_the_metal_is_cut_to_where_it_holds(make, chip):
    trap = make(save(chip, box((60, 60, 69.9), (13, 13, 15))), *DRIVE, "--rf-amplitude", "1V").trap
    points = box((55, 55, 65), (6, 6, 9))
    covered = points[trap.potentials.covers(points * 1e-6)]
    assert covered[:, 2].min() > 20 and np.ptp(covered[:, 0]) == 110
    assert np.all(np.less(misses(chip, trap, covered), (3e-3, 3e-2)))


def test_scattered_points_cover_only_their_own_ball(make, chip):
    offsets = np.random.default_rng(1).uniform(-20, 20, (1200, 3))
    first = make(
        save(chip, NULL + offsets[np.linalg.norm(offsets, axis=1) < 20]), *DRIVE[:2], "--centre", "0,0,70um"
    )
    Path("out.yaml").rename("static.yaml")
    assert first.trap.potentials.covers(1e-6 * (NULL + np.array([[15, 0, 0], [15, 15, 15]]))).tolist() == [
        1,
        0,
    ]
    trap = make("static.yaml", *DRIVE[2:], "--rf-amplitude", "1V").trap
    assert max(misses(chip, trap, NULL + np.array([[12, -8, 5]]))) < 1e-5


def test_what_is_no_potential_is_warned_of(make, chip):
    points = box((10, 10, 10), (7, 7, 7))
    result = make(save(chip, points, left=1e-4 * points[:, 0] ** 2), *DRIVE[:2])
    assert "`left`: the fit misses by" in result.stderr
    assert "`a2`" not in result.stderr


def test_the_rf_as_a_field_holds_over_the_region(make, refused, chip):
    points = box((20, 10, 10), (9, 5, 5))
    name = save(chip, points, RF=np.zeros(1), RF_E=-chip.gradient("RF", points))
    options = (*DRIVE[:2], "--rf-electrode", "RF_E", *DRIVE[4:], "--rf-amplitude", "1V")
    refused("--rf-unit V/m", name, *options)
    assert (
        max(misses(chip, make(name, *options, "--rf-unit", "V/m").trap, NULL + np.array([[15, 5, -5]])))
        < 1e-4
    )


@pytest.mark.parametrize("unit", ["eV", "V/m"])
def test_the_rf_from_its_squared_field_has_the_right_null_and_q(make, refused, chip, unit):
    points, omega = box((8, 8, 8), (9, 9, 9)), 2 * np.pi * 40e6
    field = np.linalg.norm(chip.gradient("RF", points), axis=1)
    energy = (ION.charge * 70 * field) ** 2 / (4 * ION.mass * omega**2) / elementary_charge
    name = save(chip, points, RF=energy if unit == "eV" else field)
    refused(f"--rf-unit {unit}", name, *DRIVE, "--rf-amplitude", "70V")
    strength = ("--ion", "Ca40") if unit == "eV" else ("--rf-amplitude", "70V")
    trap = make(name, *DRIVE, "--rf-unit", unit, *strength).trap
    assert np.abs(chip.gradient("RF", trap.origin[None] * 1e6)).max() < 1e-3 * field.max()
    q = 2 * ION.charge_to_mass * 70 * chip.curvature("RF", trap.origin[None] * 1e6)[0] / omega**2
    assert np.abs(trap.rf.mathieu_q(ION)) == approx(np.abs(q), abs=2e-3 * np.abs(q).max())


def test_the_sample_pseudopotential_is_flat_along_x(make, refused, samples):
    file = (samples / "pseudopotential.csv", *DRIVE[:2])
    result = make(*file)
    assert "RF_pseudo is a pseudopotential, flat along x" in result.stdout
    assert (result.trap.electrodes, result.trap.rf) == (("A", "B"), None)
    assert result.trap.origin == approx([0, 0.01e-6, -0.05e-6], abs=1e-13)
    drive = (*file, "--rf-electrode", "RF_pseudo", "--rf-frequency", "40MHz")
    refused("or else --rf-secular and --ion", *drive, "--rf-amplitude", "100V")
    rf = make(*drive, "--rf-secular", "1MHz,3MHz,3MHz", "--ion", "{mass: 41 u, charge: 1}").trap.rf
    assert rf.ion.mass == approx(41 * 1.660539e-27, abs=1e-32)
    assert np.abs(rf.q) == approx(np.diag([0, 1, 1]) * 2 * np.sqrt(2 * 9.5) / 40, abs=3e-3)
