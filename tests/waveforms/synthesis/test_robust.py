from dataclasses import replace

import numpy as np
import pytest

import waveforms
from benchmarks.reference import PHASES, reference_score
from benchmarks.rigs import PAIRED, paired_rig, quadratic_ring, rc, rig, rotation
from benchmarks.traps import moves


def test_extra_time_buys_robustness_that_an_ode_solver_confirms():
    experiment = rotation(paired_rig([rc(400)], limits="4 V"))
    program = waveforms.build(experiment, {"robust": {"extra_time": "3 us"}})
    summary = program.summary
    assert summary["expected_quanta"] < 1e-2
    assert summary["total_error"] < 1e-7
    assert len(program.volts) * 20e-9 <= 2.65e-6 + 3e-6
    assert summary["repulsive_segments"] == []
    assert summary["peak_electrode_voltage"] <= 4
    assert summary["tolerance_method"] == "full model"
    assert summary["tolerance_quanta"] < 1e-2
    assert summary["tolerance_all_at_once"] < 1e-2
    for change in ({"gain": 0.999}, {"filters": [rc(404)]}):
        lines = paired_rig([rc(400)])
        lines["lines"]["e3"] |= change
        deviated = replace(program.experiment, rig=waveforms.load_rig(lines))
        found = reference_score(deviated, program.volts, np.pi / 2, 6e-6, 1e-8, PHASES[:1]).total_error
        assert found < 1e-3


@pytest.mark.parametrize(
    ("channels", "rest", "quadratic", "count"),
    [
        (None, [], False, 2),
        (None, [{"kind": "hold", "duration": "1.3 us"}], False, 2),
        (PAIRED, [], True, 2),
        # The hidden errors swing the ion so far that the exact field is no longer linear in them.
        (PAIRED, [], False, 3),
    ],
)
def test_rounds_of_correction_cut_a_hidden_displacement_a_hundredfold(channels, rest, quadratic, count):
    random = np.random.default_rng(5)
    believed = rotation(rig([[rc(400)]] * 9, channels))
    if quadratic:
        believed["calibration"] = quadratic_ring(valid_radius=1e-3)
    believed["protocol"] = [believed["protocol"], *rest]
    cutoffs, gains = 400 * (1 + 0.01 * random.normal(size=9)), 1 + 0.001 * random.normal(size=9)
    true = believed | {"rig": rig([[rc(cutoff)] for cutoff in cutoffs], channels, gains.tolist())}
    rounds, quanta = [], []
    for _ in range(count + 1):
        program = waveforms.build(believed, {"correction": rounds})
        assert program.summary["total_error"] < 1e-7
        measured = waveforms.check(true, program.volts)
        rounds.append(measured["displacements"])
        quanta.append(measured["displacement_quanta"])
    assert quanta[0] > 1000
    assert np.sqrt(quanta[-1]) < np.sqrt(quanta[0]) / 100


def test_a_measured_phase_means_what_the_manual_says():
    """x = 2 x₀ amplitude cos(ω t − phase), with t from the end of the last sample."""
    experiment = rotation(paired_rig([]))
    volts = np.tile(waveforms.build(experiment).volts[0], (30, 1))
    volts[10, 4] += 0.01
    checked = waveforms.check(experiment, volts, {"angle": "0 deg"})
    # The centre disc's potential falls with height, so the sample kicks the ion upwards: x ∝ sin ω(t −
    # t_kick).
    expected = np.pi / 2 - 2 * np.pi * checked["end_frequencies_hz"][2] * 19.5 * 20e-9
    phase = np.radians(float(checked["displacements"][2]["phase"].split()[0]))
    assert np.exp(1j * phase) == pytest.approx(np.exp(1j * expected), abs=1e-3)


@pytest.mark.parametrize("changes", [{}, {"robust": {"extra_time": "2 us"}}])
def test_a_move_near_its_shortest_duration_builds_with_the_usual_time_to_settle(changes):
    swap = moves()["Two ions swapped"]
    summary = waveforms.build(swap | changes, {"duration": "0.5 us"}).summary
    assert summary["total_error"] < 1e-4
    assert summary["settling_time"] <= 2e-6
