from dataclasses import replace

import numpy as np
import pytest

from calibrations import CalibrationError, RfDrive, from_multipoles
from calibrations.control import control
from calibrations.diagnostics import calibration_warnings
from calibrations.rf import match_secular
from calibrations.secular import secular_modes

X, Y, Z = POINT = np.array([0.3, -0.7, 1.1])
SHARED = {"U1": X**2 - Y**2, "U3": X * Y, "U4": Y * Z, "U5": X * Z}
POTENTIALS = {
    "innsbruck": {"Y11": X, "Y1-1": Y, "Y10": Z, "Y22": X**2 - Y**2, "Y20": 2 * Z**2 - X**2 - Y**2}
    | {"Y2-2": X * Y, "Y2-1": Y * Z, "Y21": X * Z},
    "berkeley": SHARED | {"Ex": X, "Ey": Y, "Ez": Z, "U2": Z**2 - (X**2 + Y**2) / 2},
    "trapsim": SHARED | {"Ex": -X, "Ey": -Y, "Ez": -Z, "U2": (2 * Z**2 - X**2 - Y**2) / 3},
}


@pytest.mark.parametrize("convention", POTENTIALS)
def test_each_multipole_has_its_conventions_potential(convention):
    expected = POTENTIALS[convention]
    trap = from_multipoles(np.eye(8), list(expected), convention=convention, length_unit=1e-3)
    point = POINT * 1e-3
    assert trap.gradient @ point + trap.curvature @ point @ point / 2 == pytest.approx(
        list(expected.values())
    )
    assert trap.unknown == ()


def test_the_golden_gate_voltage_table_gives_the_same_calibration(golden_gate, golden_gate_table):
    trap = from_multipoles(
        *golden_gate_table("voltages"), convention="innsbruck", length_unit=1e-3, inverse=True
    )
    for ours, theirs in ((trap.gradient, golden_gate.gradient), (trap.curvature, golden_gate.curvature)):
        assert ours == pytest.approx(theirs, abs=1e-3 * np.abs(theirs).max())
    assert calibration_warnings(golden_gate) == ()


@pytest.mark.parametrize(
    ("table", "names", "message"),
    [
        (np.eye(2), ["Ex", "Y10"], "It belongs to innsbruck"),
        (np.eye(2), ["Ex", "Ex"], "Give each once"),
        (np.ones((3, 2)), ["Ex", "Ey"], "not independent"),
        (np.diag([1.0, 0]), ["Ex", "Ey"], "`Ey` are all zero"),
    ],
)
def test_a_table_that_makes_no_sense_is_refused(table, names, message):
    with pytest.raises(CalibrationError, match=message):
        from_multipoles(table, names, convention="berkeley", length_unit=1e-3, inverse=True)


def test_sound_traps_raise_no_warning(ring, linear):
    assert calibration_warnings(ring) == calibration_warnings(linear) == ()


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_a_wrong_length_unit_is_suspected(ring, factor):
    (warning,) = calibration_warnings(replace(ring, curvature=ring.curvature * factor))
    assert "length unit" in warning


def test_a_curvature_with_a_trace_is_named(ring):
    curvature = ring.curvature.copy()
    curvature[8, 2, 2] /= 2
    assert "of e9 breaks Laplace" in calibration_warnings(replace(ring, curvature=curvature))[0]


def test_a_pattern_makes_one_megahertz_and_nothing_else(ring, ion):
    volts = control(ring, ion).patterns["x2-y2"]
    megahertz = ring.static_stiffness(ion, volts) / (2e6 * np.pi) ** 2
    assert megahertz == pytest.approx(np.diag([1, -1, 0]), abs=1e-9)
    assert volts @ ring.gradient == pytest.approx(0, abs=1e-9)


def test_wedges_alone_tie_the_trace_to_a_field(ring, ion):
    wedges = replace(
        ring, electrodes=ring.electrodes[:8], gradient=ring.gradient[:8], curvature=ring.curvature[:8]
    )
    assert control(wedges, ion).tied["2z2-x2-y2"] == ("z",)


@pytest.mark.parametrize("q", [(0.05, -0.05, 0), (0.7, -0.69, -0.01), (0.1, 0.1, -0.2)])
def test_secular_frequencies_give_the_rf_strength_whatever_the_static_trap(ion, q):
    true = RfDrive(30e6, q=np.diag(q))
    static = np.diag([-0.3, -0.7, 1.0]) * true.angular_frequency**2 * q[0] ** 2 / 80
    modes = secular_modes(static, true.stiffness(ion), true.angular_frequency)
    measured = modes.frequencies[np.abs(modes.axes).argmax(axis=0)] / (2 * np.pi)
    assert match_secular(RfDrive(30e6, q=7 * true.q), ion, measured).q == pytest.approx(true.q, abs=1e-9)
