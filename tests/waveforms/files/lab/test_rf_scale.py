"""The RF's strength from files that do not state their scale, and the figures that end an import."""

import json
import re
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from scipy.constants import atomic_mass, elementary_charge
from scipy.integrate import solve_ivp

from waveforms.files.text.ions import parse_ion

ION = parse_ion("40Ca+")
DRIVE = ("--rf-frequency", "80MHz", "--rf-amplitude", "300V")
POINTS = np.array(list(product(np.linspace(-8, 8, 7), repeat=3)))
# The RF's curvature per volt, in 1/m², and the square of its field.
CURVATURE = 3e7
SQUARED_FIELD = CURVATURE**2 * (POINTS[:, 1:] ** 2).sum(axis=1) * 1e-12


def advised(result, option):
    assert result.exit_code == 2
    return option, re.search(rf"{option} ([\w/,]*\w)", result.stderr)[1]


def largest_q(trap):
    return np.linalg.norm(trap.rf.mathieu_q(ION), 2)


def grid(**rf):
    np.savez("grid.npz", points=POINTS, dc=20 / np.linalg.norm(POINTS - [30, 60, 70], axis=1), **rf)
    return "grid.npz", "--length-unit", "um"


def pseudopotential(volts, frequency, mass):
    """In eV."""
    return elementary_charge * volts**2 * SQUARED_FIELD / (4 * mass * (2 * np.pi * frequency) ** 2)


def test_the_normalised_sample_by_following_the_advice(make, refused, samples):
    file = (samples / "pseudo-normalised/grid.npz", "--length-unit", "um")
    file += ("--rf-electrode", "RF_pseudo_1V_1MHz_1amu")
    refused("--rf-reference 1V,1MHz,1amu", *file, *DRIVE[:2], "--rf-unit", "eV", "--ion", "40Ca+")
    first = make(*file, *DRIVE)
    result = make(*file, *DRIVE, *advised(first, "--rf-unit"), *advised(first, "--rf-reference"))
    assert largest_q(result.trap) == approx(0.0688, abs=5e-5)
    assert result.stderr == ""
    refused("its name says 1V", *file, *DRIVE, "--rf-unit", "eV", "--rf-reference", "2V,1MHz,1u")


@pytest.mark.parametrize(
    ("reference", "unit", "values"),
    [
        ("1V,1MHz,1u", "eV", pseudopotential(1, 1e6, atomic_mass)),
        ("100 V; 22,5 MHz; 171 amu", "meV", 1e3 * pseudopotential(100, 22.5e6, 171 * atomic_mass)),
        ("50V,40MHz,40Ca2+", "V", 2 * pseudopotential(50, 40e6, ION.mass)),
        ("1V", "V^2/m^2", SQUARED_FIELD),
        ("10V", "(V/50um)^2", 100 * SQUARED_FIELD * 50e-6**2),
        ("10V", "V/mm", 10 * SQUARED_FIELD**0.5 / 1e3),
        ("10V", "V/um", 10 * CURVATURE * POINTS * [0, 1, -1] * 1e-12),
        ("100V", "V", 100 * CURVATURE / 2 * (POINTS**2 @ [0, 1, -1]) * 1e-12),
    ],
)
def test_every_form_of_one_rf_gives_its_curvature(make, reference, unit, values):
    name = "field" if values.ndim > 1 else "RF"
    options = ("--rf-electrode", name, "--rf-unit", unit, "--rf-reference", reference)
    result = make(*grid(**{name: values}), *DRIVE, *options)
    assert (result.stderr, result.trap.rf.amplitude) == ("", 300)
    assert np.linalg.eigvalsh(result.trap.rf.curvature) == approx([-CURVATURE, 0, CURVATURE], abs=3e3)


def test_a_pseudopotential_with_no_reference_is_never_scaled_in_silence(make, refused):
    file = (*grid(RF=pseudopotential(300, 80e6, ION.mass)), "--rf-electrode", "RF")
    refused("--rf-reference VOLTS,FREQUENCY,MASS", *file, *DRIVE, "--rf-unit", "eV")
    refused("does not fit a pseudopotential", *file, *DRIVE, "--rf-unit", "eV", "--rf-reference", "1V")
    refused("--rf-amplitude", *file, *DRIVE[:2], "--rf-unit", "eV", "--rf-reference", "1V,1MHz,1u")
    refused("a squared field's is written (V/m)^2", *file, *DRIVE, "--rf-unit", "V/m")
    result = make(*file, *DRIVE[:2], "--rf-unit", "eV", "--ion", "40Ca+")
    assert "taken to be computed for 40Ca+ at 80 MHz" in result.stderr
    q = 2 * ION.charge_to_mass * 300 * CURVATURE / (2 * np.pi * 80e6) ** 2
    assert largest_q(result.trap) == approx(q, rel=1e-4)


def test_the_field_per_grid_unit_by_following_the_advice(make, samples):
    options = [*sorted(samples.glob("vtk-field-per-grid-unit/*")), "--length-unit", "50um", *DRIVE]
    options += advised(make(*options), "--rf-electrode")
    asked = make(*options)
    assert "V/m" not in asked.stderr
    trap = make(*options, *advised(asked, "--rf-unit")).trap
    assert trap.electrodes == ("chip_DC1", "chip_DC2")
    assert trap.rf.curvature == approx(np.diag([0, -120e6, 120e6]), abs=1e3)
    wrong = make(*options, "--rf-unit", "V/m").stderr
    assert "does not fit DC electrodes" in wrong and "is implausible" in wrong


def test_a_field_in_si_or_at_an_unknown_amplitude(make, refused):
    field = -CURVATURE * POINTS * [0, 1, -1] * 1e-6
    options = (*grid(field=field), *DRIVE, "--rf-electrode", "field")
    trap = make(*options, *advised(make(*options), "--rf-unit")).trap
    assert trap.rf.curvature == approx(np.diag([0, CURVATURE, -CURVATURE]), abs=3e3)
    grid(field=1000 * field)
    refused("neither SI nor the grid's unit fits", *options)
    options += ("--rf-reference", "1kV")
    again = make(*options, *advised(make(*options), "--rf-unit")).trap
    assert again.rf.curvature == approx(trap.rf.curvature, abs=3e3)


def mathieu_tune(q):
    """The secular frequency over the drive's, from one period of the equation of motion."""
    motion = solve_ivp(
        lambda t, y: [y[1], -q / 2 * np.cos(t) * y[0]], (0, 2 * np.pi), [1, 0], rtol=1e-10, atol=1e-12
    )
    return np.arccos(motion.y[0, -1]) / (2 * np.pi)


@pytest.mark.parametrize("command", ["import", "geometry"])
def test_the_figures_of_a_five_wire_trap(make, command):
    rails = [[[-1e6, a], [1e6, a], [1e6, b], [-1e6, b]] for a, b in ((50, 150), (-150, -50), (-50, 50))]
    Path("chip.json").write_text(
        json.dumps({"units": "um", "RF": rails[:2], "mid": rails[2]}), encoding="utf-8"
    )
    options = ("chip.json", "--rf-electrode", "RF", *DRIVE, "--ion", "25Mg+")
    figures = json.loads(make(*options, "--json", command=command).stdout)
    a, b = 50e-6, 150e-6
    curvature = 4 * (b - a) / (np.pi * np.sqrt(a * b) * (a + b) ** 2)
    q = 2 * parse_ion("25Mg+").charge_to_mass * 300 * curvature / (2 * np.pi * 80e6) ** 2
    assert (figures["ion"], figures["height"]) == ("25Mg+", approx(np.sqrt(a * b), rel=1e-5))
    assert np.abs(figures["q"]) == approx([0, q, q], abs=1e-5)
    assert figures["radial_frequency"] == approx(80e6 * mathieu_tune(q), rel=1e-4)
    printed = make(*options, command=command).stdout
    assert "height is 86.6 µm" in printed and f"{80 * mathieu_tune(q):.3g} MHz" in printed


def test_a_table_ends_with_figures_and_is_warned_of(make):
    Path("t.txt").write_text("Ex Ey Ez U1\na 0.5 0 0 5\n", encoding="utf-8")
    table = ("t.txt", "--convention", "berkeley", "--length-unit", "mm", "--ion", "Ca40")
    assert "is about 70.7 µm" in make(*table).stdout
    ring = make(*table, *DRIVE[:2], "--rf-q", "0.1,0.1,-0.2", "--json")
    assert json.loads(ring.stdout)["radial_frequency"] == approx(80e6 * mathieu_tune(0.1), rel=1e-5)
    assert "implausible" not in ring.stderr
    Path("out.yaml").rename("ring.yaml")
    for options in ((), DRIVE[:2]):
        other = make("ring.yaml", "--ion", "Be9", *options)
        assert (largest_q(other.trap), "For 9Be+" in other.stdout) == (approx(0.2), True)
    unstable = make(*table, *DRIVE[:2], "--rf-q", "1,-1,0")
    assert "q = 1 for 40Ca+ is implausible" in unstable.stderr and "no radial confinement" in unstable.stdout
