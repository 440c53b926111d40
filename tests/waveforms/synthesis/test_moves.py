"""Moves along a chip and turns of a crystal, confirmed by a general ODE solver in the exact field."""

import json

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.everyday import median_quanta
from benchmarks.moves import confirm, followed
from benchmarks.reference import PHASES
from benchmarks.rigs import rc
from benchmarks.traps import RING_ERRORS, moves, on_chip, on_ring, transport

EXACT = {"gain": 0, "cutoff": 0}
CARRY = transport(70, 1.5, "3 us")
APART = {"kind": "separation", "frequency": "1.2 MHz", "to": ["-35 um", "35 um"], "duration": "10 us"}
TOGETHER = {"kind": "merge", "from": APART["to"], "to": "0 um", "frequency": "1.2 MHz", "duration": "10 us"}
SWAP = {"kind": "rotation", "frequencies": ["1 MHz", "1.5 MHz"], "angle": "180 deg", "duration": "5 us"}
HOLD = {"kind": "hold", "duration": "1 us"}


def built(*steps, ions=2, **keys):
    return waveforms.build(on_chip(*steps, ions=ions, filters=rc(1500), **{"tolerances": EXACT} | keys))


def assert_confirmed(program):
    found = confirm(program, PHASES[1:2], 1e-7, 1e-6)
    assert found.total_error < 1e-4
    assert found.frequency_error < 5e-3
    assert found.position_error < 0.2e-6
    assert program.summary["settling_time"] <= 3e-6


def places(summary, end):
    return np.array(summary[f"{end}_positions_um"])[:, 0]


@pytest.mark.parametrize("name", ["Transport, 210 µm", "Transport, 280 µm"])
def test_a_transport_behind_steep_filters_or_with_long_steps(name):
    assert_confirmed(waveforms.build(moves()[name], {"tolerances": EXACT}))


def test_a_crystal_is_carried_whole():
    assert_confirmed(built(CARRY))


def test_a_separation_says_how_soft_it_gets_and_which_field_spoils_it():
    program = built(APART)
    assert_confirmed(program)
    assert 0 < program.summary["softest_frequency_hz"] < 0.9 * 1.2e6
    assert 1 < program.summary["splitting_field"] < 1e3


def test_a_merge_ends_in_one_crystal():
    assert_confirmed(built(TOGETHER))


def test_an_exchange_swaps_the_axial_quanta_and_ends_in_the_first_trap():
    program = waveforms.build(moves()["Exchange"], {"tolerances": EXACT})
    assert_confirmed(program)
    assert program.playlist.repeats
    assert program.summary["ion_order"] == [1, 2]


@pytest.mark.parametrize("ions", [("40Ca+", "40Ca+"), ("44Ca+", "40Ca+")])
def test_half_a_turn_swaps_two_ions(ions):
    program = waveforms.build(on_ring(SWAP, ions=ions, tolerances=EXACT))
    assert_confirmed(program)
    assert program.summary["ion_order"] == [2, 1]
    assert np.degrees(program.summary["angle"]) == approx(180, abs=0.1)
    warnings = program.summary["warnings"]
    assert ["plays once" in warning for warning in warnings] == [True] * (len(set(ions)) - 1)


def test_nearly_degenerate_modes_are_warned_of():
    turn = SWAP | {"frequencies": ["0.8 MHz", "1.6 MHz"], "angle": "30 deg"}
    changes = {"refine": False, "error_limit": 1e9, "tolerances": EXACT}
    (warning,) = waveforms.build(on_ring(turn, ions=("40Ca+",) * 2), changes).summary["warnings"]
    assert "nearly degenerate" in warning


def test_one_ion_is_carried_turned_and_brought_back_on_a_second_trigger():
    turn = {"kind": "rotation", "frequencies": ["1.5 MHz", "2.2 MHz"], "angle": "40 deg", "duration": "2 us"}
    program = built(CARRY, HOLD, turn, "wait", "return", ions=1)
    there, back = program.parts
    assert np.array_equal([there[-1], back[-1]], [back[0], there[0]])
    assert followed(program, PHASES[:1], 1e-7, 1e-6).gained_quanta < 1e-4
    assert waveforms.check(program.experiment.document, program.volts)["status"] == "ok"


def test_a_whole_sequence_of_two_ions_is_exported_saved_and_checked(tmp_path):
    merge = {"kind": "merge", "duration": "10 us"}
    carry = {"kind": "transport", "to": "20 um", "duration": "3 us"}
    program = built(APART | {"to": ["-70 um", "70 um"]}, HOLD, carry, "wait", merge)
    assert [step["kind"] for step in program.summary["steps"]] == ["separation", "hold", "transport", "merge"]
    assert places(program.summary, "end") == approx(20 + places(program.summary, "start"), abs=0.2)
    program.export(tmp_path / "out", report=False)
    loaded = waveforms.load_program(tmp_path / "out" / "program.npz")
    assert loaded.summary == json.loads((tmp_path / "out" / "summary.json").read_bytes())
    assert loaded.experiment.protocol == program.experiment.protocol
    assert loaded.experiment.ions == program.experiment.ions
    assert np.array_equal(loaded.volts, program.volts)
    checked = waveforms.check(loaded.experiment.document, tmp_path / "out" / "awg.csv")
    assert checked["status"] == "ok"
    assert checked["total_error"] == approx(program.summary["total_error"], rel=0.05, abs=1e-8)


def test_the_fastest_transport_is_quick_and_still_right():
    program = built(CARRY | {"duration": "fastest"}, ions=1)
    assert program.summary["duration"] < 1.5e-6
    assert np.abs(program.volts).max() <= 10
    assert followed(program, PHASES[:1], 1e-7, 1e-6).gained_quanta < 1e-4


def test_a_fast_transport_is_quiet_by_default_and_robust_only_grants_time():
    plain = built(CARRY, ions=1, tolerances=RING_ERRORS)
    robust = plain.rebuild(robust={"extra_time": "2 us"})
    for program in (plain, robust):
        assert median_quanta(program, program.volts, 5) < 0.01
    assert len(robust.volts) / robust.rig.sample_rate <= 5e-6
    assert_confirmed(robust)


@pytest.mark.parametrize(
    ("steps", "ions", "words"),
    [
        (
            [{"kind": "transport", "to": "9 um", "frequency": "1 MHz", "duration": "3 us"}],
            1,
            "`from` is missing",
        ),
        ([{"kind": "exchange", "duration": "9 us"}], 2, "`positions` is missing"),
        ([CARRY | {"to": "35"}], 1, r"protocol.0.to: .*unit"),
        ([CARRY | {"to": APART["to"]}], 2, "Use a `separation`"),
        ([CARRY | {"radial_frequency": "1 MHz"}], 2, "would leave the axis"),
        ([CARRY, CARRY], 1, "step 2: it does not start where the step before ends, at 35 µm"),
        ([CARRY, CARRY | {"from": "35 um", "frequency": "1 MHz"}], 1, "step 2: its frequency is not"),
        ([CARRY, {"kind": "merge", "duration": "9 us"}], 2, "step 2: it needs two wells"),
        ([CARRY | {"frequency": "1.2 MHz"}, SWAP], 2, "neither of the next step's `frequencies`"),
        ([APART], 1, "two wells are for two ions"),
        ([APART | {"to": ["35 um", "-35 um"]}], 2, "lower position first"),
        ([APART | {"to": "35 um"}], 2, "protocol.0.to"),
        ([APART, APART], 2, "step 2: there are two wells already"),
    ],
)
def test_a_step_that_makes_no_sense_is_named(steps, ions, words):
    with pytest.raises(waveforms.InputError, match=words):
        built(*steps, ions=ions)
