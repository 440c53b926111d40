"""Poor waveforms, which leave many quanta, in the exact field of a trap's outlines."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.moves import followed
from benchmarks.reference import PHASES
from benchmarks.rigs import rc, rig
from benchmarks.traps import on_chip, on_ring, ring, transport
from waveforms.model.dynamics import Dynamics
from waveforms.model.motion import Motion
from waveforms.model.scoring import Transfer
from waveforms.model.sensitivity import sample_jacobian
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.protocol import plan_parts

UNREFINED = {
    "refine": False,
    "error_limit": 1e12,
    "repulsive": "allow",
    "tolerances": {"gain": 0, "cutoff": 0},
}
TURN = {"kind": "rotation", "frequencies": ["1 MHz", "1.7 MHz"], "angle": "40 deg", "duration": "1 us"}
UNLIKE_LINES = rig([[rc(2000 + 150 * k)] for k in range(9)], gains=[1] * 8 + [0.1])
EQUAL_POLES = rig([[rc(5000)] * (2 + k % 3) for k in range(9)], gains=[1] * 8 + [0.1])
CASES = {
    "one ion": lambda: on_ring(TURN, rig=UNLIKE_LINES),
    "equal poles": lambda: on_ring(TURN, rig=EQUAL_POLES),
    "two ions": lambda: on_ring(TURN, ions=("40Ca+",) * 2, rig=UNLIKE_LINES),
    "unlike ions": lambda: on_ring(TURN, ions=("44Ca+", "40Ca+"), rig=UNLIKE_LINES),
    "transport": lambda: on_chip(transport(60, 1.5, "1.5 us"), ions=1, filters=rc(3000)),
}


def at_one_phase(program, volts, **fineness):
    model = replace(TrapModel.of(program.experiment), **fineness)
    target = plan_parts(program.experiment, model)[0].target
    return Transfer(Motion(Dynamics(model, PHASES[:1]), volts, target.traps, tracked=2), target)


@pytest.mark.parametrize("name", CASES)
def test_the_model_agrees_with_a_general_ode_solver(name):
    program = waveforms.build(CASES[name](), UNREFINED)
    transfer = at_one_phase(program, program.volts)
    # A displaced ion goes on squeezing in an anharmonic well, so both must stop at the same moment.
    tail = transfer.motion.length * transfer.motion.model.step - len(program.volts) / program.rig.sample_rate
    reference = followed(program, PHASES[:1], 1e-8, tail=tail)
    assert reference.figures["displacement_quanta"] > 1
    for figure in ("squeezing_quanta", "displacement_quanta"):
        assert getattr(transfer.score, figure) == approx(reference.figures[figure], rel=1e-4)
    for end in ("start", "end"):
        expected = np.sort(getattr(reference, f"{end}_frequencies"))
        assert np.sort(program.summary[f"{end}_frequencies_hz"]) == approx(expected, rel=1e-6)
    entries = np.sort(np.abs(transfer.error_map).ravel())
    assert entries == approx(np.sort(np.abs(reference.played).ravel()), rel=1e-3, abs=1e-4)


def test_a_parabola_would_not_pass_for_the_exact_field():
    program = waveforms.build(CASES["one ion"](), UNREFINED)
    parabola = on_ring(TURN, rig=UNLIKE_LINES, calibration=replace(ring(), potentials=None), **UNREFINED)
    quanta = waveforms.check(parabola, program.volts)["displacement_quanta"]
    assert quanta != approx(program.summary["displacement_quanta"], rel=1e-3)


@pytest.mark.parametrize("name", ["two ions", "unlike ions", "transport"])
def test_the_derivatives_match_differences(name):
    program = waveforms.build(CASES[name](), UNREFINED)
    volts, shifts = program.volts, 6 * len(program.experiment.ions)
    jacobian = sample_jacobian(at_one_phase(program, volts, phase_per_step=0.2), slice(1, len(volts) - 1))
    jacobian = jacobian.reshape(volts[2:].size, -1)
    change = 1e-4 * np.random.default_rng(0).normal(size=len(jacobian))
    # The map's derivatives are precise only for a change that keeps the displacements, which come last.
    quiet = change - jacobian[:, -shifts:] @ np.linalg.lstsq(jacobian[:, -shifts:], change)[0]
    for entry, columns in ((change, slice(-shifts, None)), (quiet, slice(-shifts))):
        added = np.pad(entry.reshape(volts[2:].shape), ((1, 1), (0, 0)))
        ahead, behind = (at_one_phase(program, volts + k * added, phase_per_step=0.2) for k in (1, -1))
        differences = (ahead.residuals - behind.residuals)[0, columns] / 2
        assert entry @ jacobian[:, columns] == approx(differences, abs=1e-3 * np.abs(differences).max())


@pytest.fixture
def published(shared, trapwave, tmp_path):
    """A reference example's folder, its expected figures, and those that `check` finds."""

    def checked(name):
        folder = shutil.copytree(shared / "examples" / name, tmp_path / name, copy_function=shutil.copyfile)
        made = trapwave("calibration", "geometry", folder / "geometry.yaml", "--out", folder / "trap.yaml")
        assert made.exit_code == 0
        found = waveforms.check(folder / "experiment.yaml", folder / "awg.csv")
        expected = json.loads((folder / "expected.json").read_bytes())
        for end in ("start", "end"):
            assert found[f"{end}_frequencies_hz"] == approx(expected[f"{end}_frequencies_hz"], rel=1e-4)
            places = np.array(expected[f"{end}_positions_um"])
            assert np.array(found[f"{end}_positions_um"]) == approx(places, abs=0.01)
        assert found["status"] == "refused"
        return folder, expected, found

    return checked


def test_a_far_swing_scores_as_published_and_is_never_built_again(published):
    folder, expected, found = published("far-swing")
    for figure in ("displacement_quanta", "squeezing_quanta"):
        assert found[figure] == approx(expected[figure], rel=0.02)
    try:
        program = waveforms.build(folder / "experiment.yaml")
    except waveforms.RefusedError as refusal:
        assert refusal.details["working_durations"]
    else:
        assert followed(program, PHASES[:1], 1e-8, 1e-6).total_error < 1e-4


def test_two_ions_have_the_published_modes_and_places(published):
    _, expected, found = published("two-ions")
    assert found["ion_order"] == [1, 2]
    assert found["displacement_quanta"] == approx(expected["displacement_quanta"], rel=0.02)
    # In so wide a swing, both solvers' squeezing varies by 2% with the moment of stopping.
    assert found["squeezing_quanta"] == approx(expected["squeezing_quanta"], rel=0.04)
