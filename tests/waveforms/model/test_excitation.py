"""The excitation along the way, against closed forms and a plain integration of the secular motion."""

import numpy as np
import pytest
from scipy.constants import atomic_mass, e, hbar
from scipy.integrate import solve_ivp

from calibrations.calibration import Calibration, Ion, RfDrive
from calibrations.errors import UnstableTrapError
from hardware.filters import Filter
from hardware.rig import Channel, Instrument, Line, Rig
from waveforms.model.dynamics import Dynamics
from waveforms.model.excitation import excitation
from waveforms.model.layout import Layout, Well
from waveforms.model.motion import Motion
from waveforms.model.trap_model import TrapModel

ION = Ion("40Ca+", 40 * atomic_mass, e)
PERIOD = 20e-9
OMEGA = 2 * np.pi * 0.4e6
SHIFT = 50e-9
REST = [1.0, 0.0]


def model_with(*filters):
    """Channel 1 sets ω_z² = OMEGA² per volt, and channel 2 moves that trap's centre by SHIFT per volt.

    There is no RF along z. The radial modes are so stiff that they take next to no quanta.
    """
    per_volt = OMEGA**2 / ION.charge_to_mass
    calibration = Calibration(
        ("squeeze", "push"),
        gradient=np.array([[0, 0, 0], [0, 0, -per_volt * SHIFT]]),
        curvature=np.array([per_volt * np.diag([-0.5, -0.5, 1]), np.zeros((3, 3))]),
        rf=RfDrive(100e6, q=np.diag([0.25, -0.25, 0])),
    )
    lines = tuple(
        Line(name, Channel("dac", number), filters=filters)
        for number, name in enumerate(calibration.electrodes, 1)
    )
    return TrapModel((ION,), calibration, Rig(1 / PERIOD, (Instrument("dac", "generic"),), lines))


def step_to(levels, count=60):
    return np.array([REST] * 10 + [levels] * count)


def motion_of(model, samples):
    trap = Layout((Well((OMEGA, 2 * np.pi * 9e6), plane=(2, 0)),))
    return Motion(Dynamics(model, np.zeros(1)), samples, (trap, trap))


def everywhere(model, samples):
    return excitation(motion_of(model, samples), PERIOD * np.arange(len(samples)))


def test_a_sudden_change_of_frequency_squeezes_as_the_closed_form_says():
    found = everywhere(model_with(), step_to([4.0, 0.0]))
    assert found.squeezing_quanta[:10] == pytest.approx(0, abs=1e-12)
    assert found.squeezing_quanta[10:] == pytest.approx((2 - 1) ** 2 / (4 * 2), rel=1e-4)
    assert found.displacement_quanta == pytest.approx(0, abs=1e-12)


def test_a_sudden_shift_displaces_as_the_closed_form_says():
    found = everywhere(model_with(), step_to([1.0, 1.0]))
    assert found.displacement_quanta[10:] == pytest.approx(ION.mass * OMEGA * SHIFT**2 / (2 * hbar), rel=1e-6)
    assert found.squeezing_quanta == pytest.approx(0, abs=1e-10)


def test_behind_a_filter_it_follows_a_plain_integration():
    lag, start = 1 / (2 * np.pi * 500e3), 10 * PERIOD
    found = everywhere(model_with(Filter.rc(500e3)), step_to([3.0, 1.0], 700))
    times = found.time[10:]

    def trap(time):
        arrived = 1 - np.exp(-(time - start) / lag)
        return OMEGA * np.sqrt(1 + 2 * arrived), SHIFT * arrived / (1 + 2 * arrived)

    def motion(time, state):
        omega, centre = trap(time)
        return [*OMEGA * state[2:], *-(omega**2) / OMEGA * (state[:2] - [0, centre / SHIFT])]

    span, first = (times[0], times[-1]), [1, 0, -1j, 0]
    mode, z, mode_speed, speed = solve_ivp(motion, span, first, "DOP853", times, rtol=1e-10, atol=1e-12).y
    omega, centre = trap(times)
    squeezing = np.abs(omega * mode - 1j * OMEGA * mode_speed) ** 2 / (4 * omega * OMEGA)
    energy = ION.mass / 2 * np.abs((omega * (SHIFT * z - centre)) ** 2 + (OMEGA * SHIFT * speed) ** 2)
    assert found.squeezing_quanta[10:] == pytest.approx(squeezing, rel=1e-3, abs=1e-7)
    assert found.displacement_quanta[10:] == pytest.approx(energy / (hbar * omega), rel=1e-5, abs=1e-9)


def test_the_last_point_is_the_settled_one_and_later_times_are_left_out():
    model, samples = model_with(Filter.rc(500e3)), step_to([1.0, 1.0], 1)
    found = excitation(motion_of(model, samples), np.array([0.0, 1.0]))
    softened = 1 / (1 + (OMEGA / (2 * np.pi * 500e3)) ** 2)
    assert len(found.time) == 2
    assert found.displacement_quanta[-1] == pytest.approx(softened * ION.mass * OMEGA * SHIFT**2 / (2 * hbar))


def test_there_is_no_figure_while_the_trap_repels():
    found = everywhere(model_with(), np.array([REST] * 5 + [[-1.0, 0.0]] * 5 + [REST] * 5))
    assert np.flatnonzero(np.isnan(found.squeezing_quanta)).tolist() == [5, 6, 7, 8, 9]


def test_an_end_trap_that_repels_is_an_error():
    with pytest.raises(UnstableTrapError):
        everywhere(model_with(), step_to([-1.0, 0.0]))
