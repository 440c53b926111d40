"""Every shot that a trigger can start has been scored, and is within the experiment's limits."""

from pathlib import Path

import numpy as np
import pytest

import waveforms
from benchmarks.traps import on_chip, transport
from calibrations import Ion
from waveforms.model.repetition import same_arrangement

UNLIKE = Path(__file__).parents[1] / "field_inputs" / "safety" / "unlike-ions.yaml"
THERE_AND_BACK = on_chip(transport(70, 1.4, "4 us"), "wait", "return", ions=1, pairs=5, rate="10 MS/s")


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


def test_like_ions_that_have_changed_places_repeat():
    summary = waveforms.build(UNLIKE, {"ions": ["40Ca+", "40Ca+"]}).summary
    assert (summary["ion_order"], summary["repeats"]) == ([2, 1], True)


@pytest.mark.parametrize(("chain", "same"), [("ABA", True), ("AAB", False), ("ABBA", True), ("AC", False)])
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
