"""The traces come from simulators, through lines that SciPy integrates, onto a noisy 8-bit oscilloscope."""

import re
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx
from scipy import signal

from benchmarks import selftest as drawn
from hardware import Channel, Filter, Instrument, Line, Rig, RigError, connect, serve
from hardware.drivers import stated_filters, with_generator_filters
from hardware.drivers.tektronix.sequence import sequence_name
from hardware.selftest import compare, make_staircase

RC = Filter.rc(400e3)


def rig_of(model="keysight-33522b", rate=50e6, options=None, **line):
    unit = Instrument("awg", model, load=50.0, options=options or {})
    lines = tuple(Line(f"e{n}", Channel("awg", n), **{"gain": 4.0, **line}) for n in (1, 2))
    return with_generator_filters(Rig(rate, (unit,), lines))


def shot_of(test, meddling=(), **settings):
    """Uploads the staircase to a simulator, and pulses its trigger."""
    unit = test.rig.instruments[0]
    with serve(unit.model, **settings) as simulator:
        rig = replace(test.rig, instruments=(replace(unit, address=simulator.address),))
        with connect(rig, visa_library="@py") as session:
            session.load(test.playlist)
            session.arm()
            for command in meddling:
                session._units[0].link.write(command)
        simulator.trigger()
        return simulator.shots[-1]


def scope(
    test, trace, response=RC, gain=4.0, offset=0.0, delay=0.0, noise=0.005, points=8000, seed=0, tail=2
):
    samples = round(test.hold * test.rig.sample_rate)
    held = np.r_[np.full(2 * samples, trace.before), trace.samples, np.full(tail * samples, trace.after)]
    finer = -(-100_000 // len(held))
    step, volts = 1 / test.rig.sample_rate / finer, np.repeat(held - held[0], finer)
    if response.poles:
        poles, zeros = step * np.array(response.poles), step * np.array(response.zeros)
        system = signal.zpk2ss(zeros, poles, (np.prod(-poles) / np.prod(-zeros)).real)
        numerator, denominator = signal.ss2tf(*signal.cont2discrete(system, 1.0)[:4])
        volts = signal.lfilter(numerator[0], denominator, volts)
    fine = np.arange(len(volts)) * step - 2 * test.hold + delay
    time = np.linspace(fine[0] + test.hold / 2, fine[-1], points)
    volts = gain * (held[0] + np.interp(time, fine, volts)) + offset
    bit = np.ptp(volts) / 200
    return time, bit * np.rint(np.random.default_rng(seed).normal(volts, noise * np.ptp(volts)) / bit)


def examine(test, trace, **line):
    return compare(test, {"e1": scope(test, trace, **line)})[0]


@pytest.fixture(scope="module")
def keysight():
    test = make_staircase(rig_of(filters=(RC,)))
    return test, shot_of(test)


@pytest.mark.parametrize(
    ("response", "gain", "delay"),
    [
        (Filter.rc(310e3), 3.71, 137e-9),
        (Filter.rc(2.2e6), -0.6, 31e-6),
        (Filter.butterworth(3, 900e3), 4.3, 12e-9),
        (Filter.rc(40e3), 4.0, 0.0),
    ],
)
def test_a_hidden_gain_cutoff_and_delay_are_recovered(keysight, response, gain, delay):
    test, shot = keysight
    found = examine(test, shot[1], response=response, gain=gain, offset=0.03, delay=delay)
    assert (found.line.gain, found.line.offset) == (approx(gain, rel=3e-3), approx(0.03, abs=3e-3))
    assert np.sort_complex(found.line.filter.poles) == approx(np.sort_complex(response.poles), rel=0.02)
    assert found.line.delay == approx(delay, abs=2e-9 + 0.005 * response.lag)
    assert ["It is inverted" in fault for fault in found.faults] == [True] * (gain < 0)


@pytest.mark.parametrize(
    "response",
    [
        Filter.cascade([Filter.rc(500e3), Filter.rc(1.5e6)]),
        Filter.cascade([Filter((-1e6,), (-1.4e6,)), Filter.butterworth(2, 2e6)]),
    ],
)
def test_a_filter_of_another_form_is_given_by_its_roots(keysight, response):
    test, shot = keysight
    line = examine(test, shot[1], response=response, delay=50e-9, noise=0.003).line
    frequency = np.linspace(0, 2e6, 21)
    measured = line.filter.response(frequency) * np.exp(-2j * np.pi * frequency * (line.delay - 50e-9))
    assert np.abs(measured - response.response(frequency)).max() < 0.01


@pytest.mark.parametrize(
    ("stages", "stated", "which"),
    [([230e3], [], "separate"), ([230e3, 60e3], [60e3], "separate"), ([300e3], [300e3], "included")],
)
def test_a_qdacs_own_filter_is_told_from_the_lines(stages, stated, which):
    test = make_staircase(rig_of("qdac-ii", 500e3))
    line = examine(test, shot_of(test)[1], response=Filter.cascade(map(Filter.rc, stages))).line
    assert [-stage.poles[0].real / (2 * np.pi) for stage in stated_filters(line)] == approx(stated, rel=0.02)
    assert line.generator_filter == which


def test_a_unit_that_falls_back_to_its_first_point_is_caught():
    test = make_staircase(rig_of("tektronix-awg5202", filters=(RC,)))
    assert not examine(test, shot_of(test)[1]).faults
    name = sequence_name(test.playlist, "ATR")
    shot = shot_of(test, [f'SLIS:SEQ:STEP1:GOTO "{name}",FIRS', "AWGC:RUN"])
    found = examine(test, shot[1])
    assert ["falls back to its first point" in fault for fault in found.faults] == [True]
    assert found.after == approx((0.4, -0.5), abs=0.01)
    assert found.line.gain == approx(4, rel=3e-3)


def test_a_unit_that_waits_at_its_offset_is_caught(keysight):
    found = examine(keysight[0], shot_of(keysight[0], readings={"wait_level": "offset"})[1])
    assert ["jumps to its first level" in fault for fault in found.faults] == [True]
    assert found.before == approx((0, 0.4), abs=0.01)


def test_a_level_that_is_lost_much_later_is_caught(keysight):
    test, shot = keysight
    late = replace(shot[1], samples=np.pad(shot[1].samples, (0, 3000), mode="edge"), after=0.0)
    assert "does not hold" in examine(test, late).faults[0]


def test_crossed_cables_clipping_and_a_wrong_load_are_named(keysight):
    test, shot = keysight
    assert examine(test, shot[2]).faults == (
        "It seems to carry the signal of awg.2, not awg.1. Check the cables.",
    )
    clipped = replace(shot[1], samples=np.minimum(shot[1].samples, 0.19))
    assert "clips" in examine(test, clipped).faults[-1]
    assert "wrong `load`" in examine(test, shot_of(test, load=np.inf)[1]).notes[0]


@pytest.mark.parametrize(
    ("fault", "size"),
    [("glitch", 500e-9), ("clipping", 0.03), ("gain", 0.15), ("sign", 1), ("offset", 0.2)],
)
def test_faults_on_random_lines_are_caught_and_named(fault, size):
    assert drawn.tally(1, fault, size, first_seed=5000).named == 1


def test_random_good_lines_pass():
    assert drawn.tally(4, first_seed=5000).failed == 0


@pytest.mark.parametrize("start", [-4e-6, 17e-6, 61e-6])
def test_a_glitch_is_found_wherever_it_is(keysight, start):
    test, shot = keysight
    time, volts = scope(test, shot[1])
    (fault,) = compare(test, {"e1": (time, volts + 0.15 * ((start < time) & (time < start + 2e-7)))})[
        0
    ].faults
    size, moment = map(float, re.match(r"It glitches by (\S+) V .* at (\S+) µs", fault).groups())
    assert (size, moment) == (approx(0.15, abs=0.03), approx(start * 1e6, abs=0.1))


def test_an_echo_a_probes_tail_and_a_flickering_last_bit_are_no_glitch():
    test = make_staircase(rig_of())
    time, volts = (column[::3] for column in test.predicted())
    volts, share = volts[:, 0] - volts[0, 0], (time[1] - time[0]) / 3e-6
    echoed = 0.95 * volts + 0.05 * np.interp(time - 3e-7, time, volts)
    for seen in (volts, 0.98 * echoed + 0.02 * signal.lfilter([share], [1, share - 1], volts)):
        digitised = np.round(np.random.default_rng(1).normal(seen + 0.4, 0.004), 2)
        assert not compare(test, {"e1": (time, digitised)})[0].faults


def test_a_bare_line_gets_no_filter():
    test = make_staircase(rig_of())
    found = examine(test, shot_of(test)[1], response=Filter(), delay=80e-9, points=30_000)
    assert (found.line.filters, found.faults) == ((), ())
    assert found.line.delay == approx(80e-9, abs=6e-9)


def test_the_staircase_keeps_every_limit_and_its_ramps_do_not_bias_the_fit():
    test = make_staircase(rig_of(filters=(RC,), limits=(0.5, 3.0), slew=3e5, offset=-1.0))
    entering = test.rig.line_inputs(test.playlist.volts(0))
    assert 0.5 < entering.min() < entering.max() < 3.0
    assert 0.8 * 3e5 < np.abs(np.diff(entering, axis=0)).max() * test.rig.sample_rate < 3e5
    line = examine(test, shot_of(test)[1], response=Filter.rc(330e3), delay=90e-9, noise=0.002).line
    assert line.filter.poles == approx(Filter.rc(330e3).poles, rel=0.02)
    assert line.delay == approx(90e-9, abs=1e-8)


def test_a_unit_that_bursts_gets_a_staircase_that_returns():
    test = make_staircase(rig_of(options={"playback": "burst"}))
    found = examine(test, shot_of(test)[1])
    assert (test.playlist.repeats, found.faults) == (True, ())


def test_delays_count_from_the_earliest_line_if_time_zero_is_no_trigger(keysight):
    test, shot = keysight
    first, second = scope(test, shot[1], delay=-2e-5), scope(test, shot[2], delay=40e-9 - 2e-5, seed=1)
    findings = compare(test, {"e1": first, "e2": second})
    assert [finding.line.delay for finding in findings] == approx([0, 40e-9], abs=4e-9)
    assert "earliest line" in findings[0].notes[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t, v: (t[:3000], v[:3000]), "shorter than"),
        (lambda t, v: (t[:6200], v[:6200]), "too little before or after"),
        (lambda t, v: (t, 0 * v), "does not show"),
        (lambda t, v: (t, np.sin(3e5 * t)), "does not show"),
        (lambda t, v: (1e6 * t, v), "unit of its times"),
        (lambda t, v: (t[::-1], v), "rising times"),
    ],
)
def test_a_trace_that_cannot_tell_is_refused(keysight, spoil, words):
    with pytest.raises(RigError, match=words):
        compare(keysight[0], {"e1": spoil(*scope(keysight[0], keysight[1][1]))})
