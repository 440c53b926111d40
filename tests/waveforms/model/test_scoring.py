import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import hbar

import waveforms
from benchmarks.reference import reference_score
from benchmarks.rigs import butterworth, paired_rig, quadratic_ring, rc, rig, rotation
from calibrations import RfDrive
from waveforms.model.layout import Layout, Well
from waveforms.model.scoring import Transfer
from waveforms.model.sensitivity import sample_jacobian
from waveforms.model.target import Promise, Target
from waveforms.model.trap_model import TrapModel

FIGURES = ("swap_error", "squeezing_quanta", "displacement_quanta")
START = Well((2 * np.pi * 0.3e6, 2 * np.pi * 1.5e6))
TURN = Target(Layout((START,)), Layout((replace(START, angle=np.pi / 2),)), Promise.unchanged(3))
STILL = replace(TURN, end=TURN.start)
UNREFINED = {"refine": False, "error_limit": 1e12, "repulsive": "allow"}


def model_of(program):
    return TrapModel.of(program.experiment)


def awkward_experiment():
    """Every kind of line, delays inside a sample, a stray field, and an RF unrelated to the rate."""
    lead = {"kind": "poles_zeros", "poles": ["-2 MHz", ["-3 MHz", "4 MHz"]], "zeros": ["-5 MHz"]}
    bessel = {"kind": "bessel", "order": 4, "cutoff": "3 MHz"}
    filters = [
        [],
        [rc(2e5)],
        [rc(2000), rc(2000)],
        [lead],
        [bessel],
        [butterworth(6, 4000)],
        [rc(1500)],
        [],
        [rc(900)],
    ]
    lines = rig(filters, gains=[1, -1, 2, 0.5, 1, 1, 1, 1, 0.1], rate="20 MS/s")
    for index, line in enumerate(lines["lines"].values()):
        line.update(delay=f"{index % 3 * 31} ns", offset=f"{0.05 * index} V")
    rf = RfDrive(23.7e6, q=np.diag([0.14, 0.14, -0.28]))
    trap = quadratic_ring(rf=rf, stray_gradient=np.array([3.0, -2, 5]), valid_radius=1e-3)
    return rotation(lines, duration="1.5 us", calibration=trap)


def test_the_published_example_scores_as_expected(shared):
    folder = shared / "examples" / "unrefined-ring"
    found = waveforms.check(folder / "experiment.yaml", folder / "awg.csv")
    for name, value in json.loads((folder / "expected.json").read_text(encoding="utf-8")).items():
        assert found[name] == pytest.approx(value, rel=1e-3)
    assert found["status"] == "refused"


def test_the_model_agrees_with_a_general_ode_solver():
    program = waveforms.build(awkward_experiment(), UNREFINED)
    reference = reference_score(program.experiment, program.volts, np.pi / 2, tail=4e-6, tolerance=1e-9)
    for name in FIGURES:
        assert program.summary[name] == pytest.approx(reference.figures[name], rel=1e-4)
    finer = Transfer.of(replace(model_of(program), phase_per_step=0.65), program.volts, TURN)
    assert finer.score.start_frequencies == pytest.approx(reference.start_frequencies, rel=1e-7)
    played = Transfer.of(model_of(program), program.volts, TURN).error_map[:, :3]
    assert np.abs(played) == pytest.approx(np.abs(reference.played), rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("kilohertz", [3000, 200, 5])
def test_a_filtered_step_of_the_field_displaces_as_the_closed_form_says(kilohertz):
    # The slowest filter outlasts the motion, so its tail is faded out.
    program = waveforms.build(rotation(paired_rig([])), UNREFINED)
    experiment = program.experiment
    # Along the axis of a linear trap there is no micromotion, and the motion is exactly harmonic.
    trap = replace(
        experiment.calibration,
        potentials=None,
        gradient=np.outer(np.eye(9)[8], [100.0, 0, 0]),
        curvature=np.zeros((9, 3, 3)),
        stray_curvature=np.diag([2, -1.2, -0.8]) * 1e6,
        rf=RfDrive(40e6, q=np.diag([0, 0.2, -0.2])),
    )
    model = TrapModel(experiment.ions, trap, waveforms.load_rig(paired_rig([rc(kilohertz)])))
    volts = np.zeros((3, 5))
    volts[1:, 4] = 1.0
    frequency = np.sqrt(experiment.ion.charge_to_mass * 2e6)
    shift = 0.1 * 100 / 2e6
    quanta = (
        shift**2
        * experiment.ion.mass
        * frequency
        / (2 * hbar)
        / (1 + (frequency / (2e3 * np.pi * kilohertz)) ** 2)
    )
    assert Transfer.of(model, volts, STILL).score.displacement_quanta == pytest.approx(quanta, rel=1e-5)


def test_a_long_hold_is_skipped_without_changing_the_motion():
    program = waveforms.build(rotation(paired_rig([rc(1000)]), calibration=quadratic_ring()), UNREFINED)
    there = program.volts
    volts = np.concatenate([there, np.tile(there[-1], (5000, 1)), there[::-1]])
    # A wiggle far too small to matter makes every step be integrated.
    wiggled = volts + 1e-13 * (np.arange(len(volts)) % 2)[:, None]
    skipped, followed = (Transfer.of(model_of(program), entry, STILL) for entry in (volts, wiggled))
    assert skipped.error_map == pytest.approx(followed.error_map, abs=2e-3)
    assert abs(skipped.error_map[0, 2, 6]) > 0.05


def test_the_map_is_symplectic_and_its_derivatives_match_differences():
    program = waveforms.build(awkward_experiment(), UNREFINED)
    model, volts = replace(model_of(program), phase_per_step=0.1), program.volts
    transfer = Transfer.of(model, volts, TURN)
    alpha, beta = transfer.error_map[0, :3, :3], transfer.error_map[0, :3, 3:6]
    assert alpha @ alpha.conj().T - beta @ beta.conj().T == pytest.approx(np.eye(3), abs=1e-7)
    change = np.pad(np.random.default_rng(0).normal(size=(len(volts) - 2, 9)), ((1, 1), (0, 0))) * 1e-5
    ahead, behind = (Transfer.of(model, volts + sign * change, TURN).residuals for sign in (1, -1))
    predicted = np.tensordot(change[1:-1], sample_jacobian(transfer, slice(1, len(volts) - 1)))
    assert predicted == pytest.approx((ahead - behind) / 2, rel=1e-4, abs=1e-11)


@pytest.mark.parametrize(("angle", "reason"), [("30 deg", "axis_error"), ("90 deg", "frequency_error")])
def test_doing_nothing_does_not_pass_for_a_rotation(angle, reason):
    experiment = rotation(paired_rig([]), angle=angle)
    still = np.tile(waveforms.build(experiment, UNREFINED).volts[0], (50, 1))
    assert waveforms.check(experiment, still)["reason"] == reason


@pytest.mark.parametrize("samples", [np.zeros((4, 3)), np.full((4, 5), np.nan), [], 3.0, [["a"] * 5]])
def test_samples_of_the_wrong_kind_name_the_columns(samples):
    with pytest.raises(waveforms.InputError, match=r"dac\.1"):
        waveforms.check(rotation(paired_rig([])), samples)


def test_samples_that_lose_the_ion_are_refused():
    with pytest.raises(
        waveforms.RefusedError, match=r"samples do not .* start, the trap .* does not confine"
    ):
        waveforms.check(rotation(paired_rig([])), np.tile([9.0, 0, -9, 0, 0], (5, 1)))
