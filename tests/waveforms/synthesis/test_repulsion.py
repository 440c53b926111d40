import numpy as np
import pytest

import waveforms
from benchmarks.rigs import paired_rig, quadratic_ring, rc, rotation

UNIT = 2 * np.pi * 300e3
FAST = rotation(paired_rig([rc(1000)]), duration=f"{1 / UNIT} s")


def refusal(experiment, changes=None):
    with pytest.raises(waveforms.RefusedError) as caught:
        waveforms.build(experiment, changes)
    assert caught.value.reason == "repulsive"
    return caught.value.details


def test_the_segments_are_the_designs_and_the_duration_on_offer_really_builds():
    details = refusal(FAST)
    edges = [UNIT * segment[end] for segment in details["repulsive_segments"] for end in ("start", "end")]
    assert edges == pytest.approx([0.0560522, 0.2362771, 0.7637229, 0.9439478], abs=1e-6)
    shortest = details["shortest_confining_duration"]
    assert UNIT * shortest == pytest.approx(1.1705, rel=1e-3)
    assert waveforms.build(FAST, {"duration": f"{shortest} s"}).summary["repulsive_segments"] == []


def test_a_duration_in_the_wrong_unit_still_gets_an_offer():
    assert UNIT * refusal(FAST, {"duration": "26 ns"})["shortest_confining_duration"] == pytest.approx(
        1.1705, rel=1e-3
    )


@pytest.mark.parametrize(("policy", "warnings"), [("warn", 1), ("allow", 0)])
def test_a_repulsive_waveform_can_be_accepted(policy, warnings):
    summary = waveforms.build(FAST, {"repulsive": policy}).summary
    assert len(summary["repulsive_segments"]) == len(summary["designed_repulsive_segments"]) == 2
    assert len(summary["warnings"]) == warnings
    assert summary["total_error"] < 1e-8


def test_the_third_axis_can_repel_while_the_plane_confines():
    design = waveforms.design_rotation(2.2 / 1.2, 0.3e-6 * 2 * np.pi * 1.2e6)
    assert design.repulsive_segments == ()
    (segment,) = refusal(rotation(paired_rig([]), ("1.2 MHz", "2.2 MHz"), "0.3 us"))["repulsive_segments"]
    assert segment["direction"] == pytest.approx((0, 0, 1), abs=1e-9)


def test_a_dip_between_two_samples_is_found_at_the_electrodes():
    """One sample pulls on an RC line, so the curvature is a known exponential that dips and comes back."""
    experiment = rotation(paired_rig([rc(5000)]), calibration=quadratic_ring())
    program = waveforms.build(experiment)
    volts = np.tile(program.volts[0], (20, 1))
    ion, trap, tau = program.experiment.ion, program.experiment.calibration, 1 / (2 * np.pi * 5e6)
    needed = UNIT**2 / (ion.charge_to_mass * 0.1 * -trap.curvature[8, 0, 0])
    volts[10, 4] += 1.5 * needed / (1 - np.exp(-20e-9 / tau))
    (segment,) = waveforms.check(experiment, volts)["repulsive_segments"]
    assert segment["time"] == pytest.approx(220e-9, abs=1e-11)
    assert segment["depth"] == pytest.approx(-0.5 * UNIT**2, rel=0.03)
    assert segment["end"] - 220e-9 == pytest.approx(tau * np.log(1.5), rel=0.03)
    reached = -tau * np.log(1 - (1 - np.exp(-20e-9 / tau)) / 1.5)
    assert segment["start"] - 200e-9 == pytest.approx(reached, rel=0.03)
