"""The quicker models, against the full one."""

from dataclasses import replace

import numpy as np
import pytest
from pytest import approx

import waveforms
from benchmarks.long_chip import move, on_long_chip, well
from waveforms.model.ensemble import Ensemble
from waveforms.synthesis.planning.protocol import model_of, untimed_parts


@pytest.fixture(scope="module")
def ensemble():
    """A plain design that is too fast, and so leaves quanta to compare."""
    start, end = ([well([1, 2], place, 1), well([3, 4, 5], 280, 0.8)] for place in (-140, -105))
    content = on_long_chip(["40Ca+", "44Ca+", *["40Ca+"] * 3], move(start, end, 3), pairs=11)
    program = waveforms.build(
        content, {"refine": False, "error_limit": 1e9, "tolerances": {"gain": 0, "cutoff": 0}}
    )
    model = model_of(program.experiment)
    return Ensemble(model, program.volts, untimed_parts(program.experiment, model)[0].target)


def test_the_secular_model_has_the_frequencies_and_the_quanta_of_the_full_one(ensemble):
    secular = replace(ensemble, model=ensemble.model.secular)
    assert secular.model.averaged
    full, quick = ensemble.nominal.score, secular.nominal.score
    assert quick.end_frequencies == approx(full.end_frequencies, rel=3e-3)
    assert full.displacement_quanta > 0.1
    assert quick.displacement_quanta == approx(full.displacement_quanta, rel=0.05)


def test_far_wells_followed_apart_score_as_if_they_were_followed_together(ensemble):
    assert [list(ions) for ions in ensemble.model.clusters.members] == [[0, 1], [2, 3, 4]]
    apart, whole = (
        ensemble.nominal.score,
        replace(ensemble, model=replace(ensemble.model, grouping=())).nominal.score,
    )
    assert np.sort(apart.end_frequencies) == approx(np.sort(whole.end_frequencies), rel=1e-5)
    assert apart.displacement_quanta == approx(whole.displacement_quanta, rel=1e-3)
    assert apart.squeezing_quanta == approx(whole.squeezing_quanta, rel=0.02, abs=1e-8)
