"""Every shot that a trigger can start has been scored, and is within the experiment's limits."""

from pathlib import Path

import numpy as np
import pytest

import waveforms
from benchmarks.rigs import paired_rig, quadratic_ring, rc
from benchmarks.traps import on_ring
from calibrations import Ion
from waveforms.model.repetition import same_arrangement
from waveforms.studies.tuning.allowed_rigs import AllowedRigs

UNLIKE = Path(__file__).parents[1] / "field_inputs" / "safety" / "unlike-ions.yaml"
STORED = Path(__file__).parent / "files" / "stored"
TURN = {"kind": "rotation", "frequencies": ["0.8 MHz", "1.6 MHz"], "duration": "3 us"}
THERE_AND_BACK = on_ring(TURN, "wait", "return")


def test_unlike_ions_that_have_changed_places_play_once():
    program = waveforms.build(UNLIKE)
    assert np.array_equal(program.volts[0], program.volts[-1])
    assert not program.playlist.repeats
    assert not program.summary["repeats"]
    assert any("plays once" in warning for warning in program.summary["warnings"])
    with waveforms.connect(program.rig, simulate=True) as rig:
        rig.load(program)
        rig.arm()
        rig.trigger()
        with pytest.raises(RuntimeError, match="does not repeat"):
            rig.trigger()


def test_such_a_program_that_was_saved_as_repeating_plays_once():
    path = STORED / "exchanged-ions" / "program.npz"
    program = waveforms.load_program(path)
    with np.load(path) as saved:
        assert saved["repeats"]
        assert np.array_equal(program.playlist.parts[0], saved["codes"])
    assert (program.playlist.repeats, program.summary["repeats"]) == (False, False)


@pytest.mark.parametrize(
    ("chain", "same"), [("ABA", True), ("AAB", False), ("ABBA", True), ("AA", True), ("AC", False)]
)
def test_a_reversed_chain_is_the_same_only_if_its_species_are_symmetric(chain, same):
    species = {"A": Ion("A", 1.0, 1.0), "B": Ion("B", 2.0, 1.0), "C": Ion("C", 1.0, 2.0)}
    sites = np.outer(np.arange(len(chain)), [0, 1, 0])
    assert same_arrangement([species[name] for name in chain], sites, sites[::-1] + 0.1) == same


def test_a_correction_exempts_from_the_limit_only_what_it_has_measured():
    def build(*measured):
        readings = [{"part": p, "mode": m, "amplitude": 0.1, "phase": "0 deg"} for p, m in measured]
        return waveforms.build(THERE_AND_BACK, {"correction": [readings], "expected_limit": 0.01})

    everything = [(part, mode) for part in (1, 2) for mode in (1, 2, 3)]
    assert all(part["expected_quanta"] > 0.01 for part in build(*everything).summary["part_forecasts"])
    with pytest.raises(waveforms.RefusedError, match=r"forecast of part 2 is \S+ quanta, beyond"):
        build(*everything[:3])
    with pytest.raises(waveforms.RefusedError, match=r"part 1 is \S+ quanta after the correction"):
        build(*everything[1:])


def test_every_part_is_tuned_and_held_to_the_limit(tmp_path):
    experiment = THERE_AND_BACK | {"expected_limit": 0.05}
    lab, tuner = waveforms.SimulatedLab(experiment, 1), waveforms.Tuner(experiment, folder=tmp_path, part=1)
    while probes := tuner.ask():
        tuner.tell(*lab.measure(probes))
    with pytest.raises(waveforms.RefusedError, match=r"part 2 has a forecast .* Tune it with `part` 2"):
        tuner.best()
    half = tuner.best(limited=False)
    assert half.summary["expected_quanta"] > 0.05
    with pytest.raises(waveforms.RefusedError, match="Program 1: part 2 has a forecast"):
        waveforms.join([half])

    tuner = waveforms.Tuner(experiment, folder=tmp_path)
    while probes := tuner.ask():
        assert tuner.part == 2
        tuner.tell(*lab.measure(probes))
    best = waveforms.Tuner(experiment, folder=tmp_path).best()
    assert np.array_equal(best.parts[0], half.parts[0])
    assert max(lab.quanta(best, part).sum() for part in (1, 2)) < 0.05 < lab.quanta(half, 2).sum()
    with pytest.warns(UserWarning, match="without the tuning"):
        rebuilt = waveforms.join([best]).rebuild(expected_limit=None)
    assert "without the tuning" in rebuilt.summary["warnings"][-1]


def test_a_way_back_is_slowed_until_it_meets_the_limit():
    experiment = on_ring(expected_limit=0.05)
    lab, tuner = waveforms.SimulatedLab(experiment, 1), waveforms.Tuner(experiment)
    for _ in range(3):
        tuner.tell(*lab.measure(tuner.ask()))
    joined = waveforms.join([tuner.best()])
    assert joined.summary["triggers"][1]["plays"] == "way back"
    assert waveforms.check(joined.experiment, joined.volts)["part_forecasts"][1]["expected_quanta"] < 0.05


def test_a_kick_is_cut_if_it_goes_too_far_only_on_top_of_what_a_real_rig_adds():
    def probe(radius):
        errors = {"gain": "1 %", "cutoff": "0.1 %"}
        return waveforms.Tuner(
            on_ring(calibration=quadratic_ring(valid_radius=radius), tolerances=errors)
        ).ask()[1]

    free, cut = probe(1e-5).summary, probe(0.4e-6).summary
    assert cut["excursion"] < 0.6 * free["excursion"] < 0.2e-6
    assert "of the wanted change passes" in cut["warnings"][0]


@pytest.mark.parametrize("keys", [{}, {"rig": paired_rig([rc(500)])}], ids=["pushed", "inferred"])
def test_probes_are_checked_on_rigs_that_agree_with_the_readings(keys, monkeypatch):
    """The hidden rig is five times worse than its tolerances, so rigs drawn from those would not do."""
    experiment, checked, check = on_ring(**keys), [], AllowedRigs.check
    lab, tuner = waveforms.SimulatedLab(experiment, 3, times=5), waveforms.Tuner(experiment)
    tuner.tell(*lab.measure(tuner.ask()))
    monkeypatch.setattr(AllowedRigs, "check", lambda rigs, volts: (checked.append(rigs), check(rigs, volts)))
    assert len(tuner.ask()) <= len(checked)
    kicker, rigs = checked[0].kicker, checked[0].kept
    quanta = kicker.ensemble(kicker.part.move).play(kicker.deviations, rigs).gains.sum(axis=1)
    assert np.median(quanta) == pytest.approx(lab.quanta(tuner.base).sum(), rel=0.3)
    with pytest.raises(waveforms.RefusedError, match="loses an ion on 16 of 16 rigs"):
        check(checked[0], kicker.part.move + kicker.volts(np.full(3, 1e5 + 0j)))


def test_programs_of_the_first_release_are_joined():
    old = waveforms.load_program(STORED / "format-1" / "program.npz")
    joined = waveforms.join([old, old])
    assert [trigger["program"] for trigger in joined.summary["triggers"]] == [1, 1, 2, 2]
    assert np.array_equal(joined.playlist.parts[2][: len(old.parts[0])], old.playlist.parts[0])
    assert joined.summary["angle"] == pytest.approx(0, abs=1e-9)
