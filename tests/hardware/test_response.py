import numpy as np
import pytest

from hardware import Channel, Filter, Instrument, Levels, Line, Rig, UnplayableError
from hardware.response import electrode_voltages


@pytest.mark.parametrize("delay", [0.0, 20e-9, 33e-9])
def test_a_step_arrives_as_an_exponential_after_gain_offset_and_delay(delay):
    channel = Channel("dac", 1)
    lines = (Line("a", channel, -2.0, 0.5, delay, (Filter.rc(1e6),)), Line("b", channel, delay=delay))
    rig = Rig(50e6, (Instrument("dac", "generic", delay=10e-9),), lines)
    volts = np.where(np.arange(60) < 5, 1.0, 3.0)[:, None]
    since = np.round(20e-9 * (np.arange(60) - 5) - delay - 10e-9, 15)
    risen = 1 - np.exp(-2e6 * np.pi * since.clip(min=0))
    expected = np.column_stack([0.5 - 2 * (1 + 2 * risen), 1 + 2 * (since >= 0)])
    assert electrode_voltages(rig, volts) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("volts", [1.06, -1.06, np.nan, np.inf])
def test_a_voltage_without_a_code_is_never_clipped(volts):
    with pytest.raises(UnplayableError, match="outside"):
        Levels(0.1, 0.0, -10, 10).codes([0.0, volts])
