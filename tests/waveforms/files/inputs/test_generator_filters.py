"""A loaded rig has its generators' own filters, once."""

from dataclasses import replace

import pytest
from pytest import approx

import waveforms
from hardware import Filter
from hardware.drivers import rig_warnings


def load(model="qdac-ii", rate="250 kS/s", unit=None, **line):
    instruments = {"dac": {"model": model, "load": "50 ohm", **(unit or {})}}
    lines = {"e": {"channel": "dac.1", **line}}
    return waveforms.load_rig({"sample_rate": rate, "instruments": instruments, "lines": lines})


def rc(cutoff):
    return {"kind": "rc", "cutoff": cutoff}


def fitted(*poles):
    return {"kind": "poles_zeros", "poles": list(poles)}


@pytest.mark.parametrize(
    ("line", "cutoffs", "warning"),
    [
        ({}, [230e3], None),
        ({"filters": [rc("100 kHz")]}, [230e3, 100e3], None),
        ({"filters": [rc("400 kHz")]}, [230e3, 400e3], None),
        ({"filters": [rc("230 kHz")]}, [230e3], None),
        ({"filters": [rc("50 kHz"), rc("300 kHz")]}, [50e3, 300e3], None),
        ({"filters": [rc("290 kHz")]}, [290e3], "among"),
        ({"filters": [fitted("-80 kHz", "-310 kHz")]}, [80e3, 310e3], "among"),
        ({"filters": [fitted("-80 kHz", "-200 kHz")]}, [230e3, 80e3, 200e3], "missing from"),
        ({"filters": [rc("300 kHz")], "generator_filter": "separate"}, [230e3, 300e3], None),
        ({"filters": [rc("200 kHz")], "generator_filter": "included"}, [200e3], None),
    ],
)
def test_a_qdacs_filter_counts_once_however_often_the_rig_is_loaded(line, cutoffs, warning):
    rig = load(**line)
    assert rig.lines[0].filter.poles == approx(Filter.cascade(map(Filter.rc, cutoffs)).poles)
    assert waveforms.load_rig(rig) == rig
    assert [warning in note for note in rig_warnings(rig)] == [True] * bool(warning)


def test_a_keysights_filter_follows_its_sample_rate():
    fast = load("keysight-33522b", "100 MS/s")
    assert abs(fast.lines[0].filter.response(27e6)) ** 2 == approx(0.5)
    assert not waveforms.load_rig(replace(fast, sample_rate=50e6)).lines[0].filters
    listed = load("keysight-33522b", "100 MS/s", filters=[{"kind": "bessel", "order": 4, "cutoff": "27 MHz"}])
    assert listed.lines[0].filters == (Filter.bessel(4, 27e6),)


def test_trigger_keys_take_units_and_survive_a_round_trip():
    keys = {"trigger_slope": "falling", "trigger_level": "800 mV", "trigger_impedance": "1 kohm"}
    rig = load("tektronix-awg5208", unit=keys | {"status_lag": "300 ms"})
    assert list(rig.instruments[0].options.values()) == ["falling", 0.8, 1000, 0.3]
    assert waveforms.load_rig(rig) == rig
