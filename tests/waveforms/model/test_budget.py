from dataclasses import replace

import numpy as np
import pytest

import waveforms
from benchmarks.reference import PHASES, reference_score
from benchmarks.rigs import paired_rig, rc, rotation
from waveforms.model.budget import added_errors
from waveforms.model.deviations import stated_deviations
from waveforms.model.ensemble import Ensemble
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.protocol import plan_parts

TOLERANCES = {"offset": "1 mV", "delay": "1 ns", "rf_amplitude": "0.1 %", "field": "0.1 %"}


@pytest.fixture(scope="module")
def program():
    return waveforms.build(rotation(paired_rig([rc(1000)])), {"tolerances": TOLERANCES})


@pytest.fixture(scope="module")
def nominal(program):
    model = TrapModel.of(program.experiment)
    return Ensemble(model, program.volts, plan_parts(program.experiment, model)[0].target)


def added_error(nominal, deviation):
    return added_errors(nominal, [deviation], np.array([[1], [-1]])).mean()


def entry(program, kind, electrode):
    (found,) = (
        e for e in program.summary["tolerance_budget"] if (e["kind"], e["electrode"]) == (kind, electrode)
    )
    return found


@pytest.mark.parametrize(
    ("kind", "change"),
    [("gain", {"gain": 1.001}), ("cutoff", {"filters": [rc(1010)]}), ("delay", {"delay": "1 ns"})],
)
def test_an_entry_is_what_an_ode_solver_finds_on_the_deviated_rig(program, kind, change):
    lines = paired_rig([rc(1000)])
    lines["lines"]["e2"] |= change
    deviated = replace(program.experiment, rig=waveforms.load_rig(lines))
    found = reference_score(deviated, program.volts, np.pi / 2, 2e-6, 1e-6, PHASES[:1]).total_error
    assert entry(program, kind, "e2")["quanta"] == pytest.approx(found, rel=0.02)


def test_the_budget_matches_the_fine_model_for_every_kind(program, nominal):
    assert program.summary["tolerance_method"] == "full model"
    deviations = stated_deviations(nominal.model, program.experiment.tolerances)
    for kind in ("gain", "cutoff", "offset", "delay", "field"):
        for line in (0, 8):
            full = sum(added_error(nominal, d) for d in deviations if (d.kind, d.line) == (kind, line))
            assert entry(program, kind, f"e{line + 1}")["quanta"] == pytest.approx(full, rel=0.03)
    assert entry(program, "rf_amplitude", None)["quanta"] == pytest.approx(
        added_error(nominal, deviations[0]), rel=0.05
    )


def test_the_delay_of_a_line_without_a_filter_counts():
    experiment = rotation(paired_rig([]))
    program = waveforms.build(experiment, {"tolerances": {"delay": "2 ns"}})
    late = waveforms.check(experiment, program.volts, {"rig.lines.e1.delay": "2 ns"})
    assert entry(program, "delay", "e1")["quanta"] == pytest.approx(late["total_error"], rel=0.03)


def test_rigs_with_all_errors_at_once_agree_with_the_budget(program, nominal):
    deviations = stated_deviations(nominal.model, program.experiment.tolerances)
    factors = np.random.default_rng(3).standard_normal((60, len(deviations)))
    assert 0.5 < added_errors(nominal, deviations, factors).mean() / program.summary["tolerance_quanta"] < 2


def test_the_list_is_ranked_and_the_advice_would_meet_its_aim(program):
    budget = program.summary["tolerance_budget"]
    quanta = [element["quanta"] for element in budget]
    assert quanta == sorted(quanta, reverse=True)
    assert sum(quanta) == pytest.approx(program.summary["tolerance_quanta"])
    assert sum(
        element["quanta"] * (element["needed"] / element["tolerance"]) ** 2 for element in budget
    ) == pytest.approx(0.01)


def test_the_advice_is_only_what_a_lab_can_do(program):
    advice = program.summary["tolerance_advice"]
    assert "`robust" in advice[0]
    assert "`trapwave tune`" in advice[1]
    assert (
        min(
            element["needed"]
            for element in program.summary["tolerance_budget"]
            if element["kind"] == "cutoff"
        )
        < 1e-4
    )
    assert not any("ppm" in element or "filters' responses" in element for element in advice)


def test_a_rig_that_is_known_exactly_has_no_budget(program):
    exact = waveforms.check(
        program.experiment.document, program.volts, {"tolerances": {"gain": 0, "cutoff": 0}}
    )
    assert (exact["tolerance_quanta"], exact["tolerance_advice"]) == (0, [])


def test_a_tolerance_that_loses_the_ion_is_named(program):
    wild = waveforms.check(
        program.experiment.document, program.volts, {"tolerances": {"rf_amplitude": "30 %"}}
    )
    assert "loses the ion" in wild["tolerance_advice"][0]
