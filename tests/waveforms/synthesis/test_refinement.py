import re

import numpy as np
import pytest

import waveforms
from benchmarks import rigs
from benchmarks.moves import followed
from benchmarks.reference import PHASES, reference_score
from benchmarks.rigs import QUARTER_TURN, butterworth, paired_rig, rc, rig, rotation

RINGS = rigs.ring_experiments()
SWINGING = "Ring, the same filters on five shared channels"


def assert_good(program):
    summary = program.summary
    assert summary["total_error"] < 1e-8 < 1e-4 < summary["before_refinement"]["total_error"]
    assert summary["frequency_error"] < 2e-3
    assert summary["settling_time"] == pytest.approx(
        len(program.volts) / summary["sample_rate"] - summary["duration"]
    )
    assert summary["settling_time"] < 3e-6
    assert summary["repulsive_segments"] == []


def refusal(experiment, changes=None):
    with pytest.raises(waveforms.RefusedError) as caught:
        waveforms.build(experiment, changes)
    return caught.value


@pytest.mark.parametrize("name", [name for name in RINGS if name != SWINGING])
def test_ring_rigs(name):
    assert_good(waveforms.build(RINGS[name]))


def test_a_swing_that_only_a_parabola_could_cancel_is_refused_with_a_duration_that_works():
    (duration,) = refusal(RINGS[SWINGING]).details["working_durations"]
    program = waveforms.build(RINGS[SWINGING], {"duration": f"{duration} s"})
    assert followed(program, PHASES[:1], 1e-8, 1e-6).total_error < 1e-4


@pytest.mark.parametrize("index", [0, 1])
def test_golden_gate_with_and_without_a_range_that_binds(shared, index):
    experiment = list(
        rigs.golden_gate_experiments(shared / "data" / "goldengate_multipole_coeffs.txt").values()
    )[index]
    assert_good(waveforms.build(experiment))
    limit = 0.85 * waveforms.build(experiment, {"refine": False, "error_limit": 1e9}).summary["peak_voltage"]
    bounded = waveforms.build(experiment, {"rig.instruments.dac.range": f"{limit} V"})
    assert_good(bounded)
    assert np.abs(bounded.volts).max() <= limit


def test_an_ode_solver_confirms_the_example_at_other_rf_phases():
    program = waveforms.build(QUARTER_TURN / "experiment.yaml", dry_run=True)
    reference = reference_score(
        program.experiment, program.volts, np.pi / 2, 7e-6, 1e-10, np.array([0.4, 2.5])
    )
    assert reference.total_error < 1e-8
    assert reference.end_frequencies[:2] == pytest.approx([300e3, 1.5e6], rel=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_random_rigs_are_met_on_their_own_levels_and_inside_their_limits(seed):
    random = np.random.default_rng(seed)
    order = int(random.integers(1, 5))
    filters = [[butterworth(order, round(random.uniform(700, 1100)))] for _ in range(9)]
    gains = (random.choice([-1, 1], 9) * random.uniform(0.7, 2, 9) * ([1] * 8 + [0.2])).tolist()
    lines = rig(filters, gains=gains, rate=f"{random.integers(20, 100)} MS/s", limits="6 V", slew="40 V/us")
    for line in lines["lines"].values():
        line.update(delay=f"{random.uniform(0, 60):.1f} ns", offset=f"{random.uniform(-0.3, 0.3):.3f} V")
    frequencies = random.permutation(
        [f"{random.integers(300, 600)} kHz", f"{random.integers(900, 1500)} kHz"]
    )
    program = waveforms.build(
        rotation(lines, frequencies.tolist(), "3 us", angle=f"{random.integers(20, 160)} deg")
    )
    assert program.summary["total_error"] < 1e-7
    codes = program.volts / (10 / 32767)
    assert codes == pytest.approx(np.rint(codes), abs=1e-6)
    entering = program.rig.line_inputs(program.volts)
    assert np.abs(entering).max() <= 6
    assert np.abs(np.diff(entering, axis=0)).max() * program.rig.sample_rate <= 40e6


@pytest.mark.parametrize(("limits", "slew"), [(2.3, 1000), (10, 3)])
def test_limits_that_cut_into_the_compensation_are_kept(limits, slew):
    program = waveforms.build(rotation(paired_rig([rc(400)], limits=f"{limits} V", slew=f"{slew} V/us")))
    entering = program.rig.line_inputs(program.volts)
    use = np.abs(entering).max() / limits, np.abs(np.diff(entering, axis=0)).max() * 50 / slew
    assert 0.9 < max(use) <= 1
    assert program.summary["total_error"] < 1e-8


def test_few_samples_on_independent_channels_still_round_well():
    assert waveforms.build(rotation(rig([[rc(2000)]] * 9, rate="10 MS/s"))).summary["total_error"] < 1e-6


@pytest.mark.parametrize(
    "changes",
    [{"robust": {"extra_time": "1 us"}}, {"correction": [[{"mode": 1, "amplitude": 1, "phase": "0 deg"}]]}],
)
def test_what_needs_the_refinement_is_not_ignored_without_it(changes):
    with pytest.raises(waveforms.InputError, match="needs the refinement"):
        waveforms.build(RINGS["Ring, 400 kHz RC"], {"refine": False, **changes})


def test_a_long_waveform_is_refined_in_its_last_stretch():
    program = waveforms.build(rotation(paired_rig([rc(1000)]), ("1 MHz", "1.6 MHz"), "50 us"))
    assert program.summary["total_error"] < 1e-7
    assert program.summary["excursion"] < 50e-9


def test_the_same_experiment_gives_the_same_codes():
    first, second = (waveforms.build(RINGS["Ring, 400 kHz RC"]).playlist for _ in range(2))
    assert np.array_equal(first.parts[0], second.parts[0])


def test_too_few_bits_are_named():
    error = refusal(rotation(paired_rig([rc(400)], bits=8)))
    assert error.details["likely_cause"] == "too_few_bits"
    assert "78.7 mV" in str(error)


def test_a_slow_filter_is_named_with_its_line():
    lines = paired_rig([rc(400)])
    for name in ("e3", "e7"):
        lines["lines"][name]["filters"] = [rc(10)]
    error = refusal(rotation(lines))
    assert error.reason == "filter_too_slow"
    assert "line e3" in str(error)
    assert error.record.plot("loss").axes, "the ion leaves the trap"


def test_an_unrefined_waveform_misses_the_limit():
    error = refusal(RINGS["Ring, 400 kHz RC"], {"refine": False})
    assert (error.reason, error.details["likely_cause"]) == ("total_error", "not_refined")


def test_a_limit_that_no_solution_meets_names_line_time_and_excess():
    error = refusal(rotation(paired_rig([], limits="2 V")))
    assert error.reason == "limit"
    assert re.search(r"line e[13] needs -?2\.235 V at 0 µs, 0\.235 V beyond", str(error))


def test_wedges_alone_cannot_make_frequencies_of_another_trace():
    lines = paired_rig([])
    lines["lines"]["e9"] = {"fixed": "0 V"}
    error = refusal(rotation(lines, ("300 kHz", "1.2 MHz")))
    assert error.reason == "unreachable"
    assert "trace" in str(error)


def test_an_end_trap_that_does_not_hold_the_ion_is_refused():
    error = refusal(rotation(paired_rig([]), ("2 MHz", "2.5 MHz")))
    assert error.reason == "unstable"
    assert "along z" in str(error)
