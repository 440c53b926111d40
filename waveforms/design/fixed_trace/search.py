"""The search for a gentle perfect transfer: a few plain paths, each bent until it is perfect.

The quadrupole is a polynomial in time. It starts as a rigid turn, or as a pulse along the bisector. The
descent of the fastest protocol makes it perfect, and then lowers its roughness and its peak, preferring
confinement.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from waveforms.arrays import Array
from waveforms.design.fastest.descent import LocalCoordinates, project, reach, shorten
from waveforms.design.fastest.transfer import Transfer, conditions
from waveforms.design.fixed_trace.harshness import Harshness
from waveforms.design.fixed_trace.problem import Problem
from waveforms.design.fixed_trace.series import SeriesBasis, SeriesStage
from waveforms.design.protocol import Design, confirmed
from waveforms.errors import RefusedError
from waveforms.theory.ideal import Trap

_TERMS = (20, 36)
_RADIANS_PER_STEP = 0.6
# Only a nearly round trap is bent for so long, and a step through one may span many periods.
_MAX_STEPS = 2**14
_HEAD_START = 3.0
_STEEPENINGS = 5
# A peak that starts this many times beyond what confines is never brought back.
_HOPELESS = 2.5


def fixed_trace_transfer(first: Trap, last: Trap, duration: float, smoothness: int) -> Design:
    """A perfect transfer between two traps of equal trace, which it keeps throughout."""
    for parts in Problem(first, last, duration).divisions():
        stages = tuple(stage for part in parts if (stage := _solved(part, smoothness)) is not None)
        if len(stages) == len(parts):
            with suppress(RefusedError):
                return confirmed(
                    Design(duration, first.frequencies, last.frequencies, last.angle, None, stages)
                )
    raise RefusedError(
        f"No perfect transfer with a fixed trace was found in a duration of {duration:g} / w1. "
        "A longer duration helps.",
        "no_transfer",
    )


def _solved(problem: Problem, smoothness: int) -> SeriesStage | None:
    for terms in _TERMS:
        basis = SeriesBasis(terms, max(smoothness, problem.least_smoothness))
        controls = next(problem.starts(basis))[0] if problem.perfect_as_it_is else _gentlest(problem, basis)
        if controls is None and not problem.slow:
            with suppress(np.linalg.LinAlgError):
                controls = _hurried(problem, basis)
        if controls is not None:
            return SeriesStage(problem.duration, basis, tuple(map(tuple, controls.tolist())))
    return None


def _gentlest(problem: Problem, basis: SeriesBasis) -> Array | None:
    plain = _harshness(problem, basis)

    def rank(transfer: Transfer) -> tuple[bool, float]:
        return plain.peak(transfer.controls) > problem.mean, plain.barrier(
            transfer.controls, problem.duration
        )

    for group in problem.starts(basis):
        found = []
        for controls in group:
            # A slow turn is robust as it is, so it is bent as little as can be.
            harshness = replace(plain, reference=controls) if problem.slow else plain
            # A path that repels hard can make the equations singular, and then leads nowhere.
            with suppress(np.linalg.LinAlgError):
                perfect = reach(_transfer(problem, basis, controls), harshness)
                if perfect is not None:
                    found.append((_softened(problem, perfect, harshness), harshness))
        for transfer, harshness in sorted(found, key=lambda each: rank(each[0])):
            if (exact := _exact(transfer, harshness)) is not None:
                return exact.controls
    return None


def _hurried(problem: Problem, basis: SeriesBasis) -> Array | None:
    """A violent transfer is far from every plain path, but can be followed down from a longer duration."""
    longer = replace(problem, duration=_HEAD_START * problem.duration)
    if (controls := _gentlest(longer, basis)) is None:
        return None
    transfer, stride = _transfer(problem, basis, controls), 0.9
    duration = longer.duration
    while duration > problem.duration:
        shorter = max(stride * duration, problem.duration)
        peak = _harshness(problem, basis).peak(transfer.controls)
        harshness = Harshness(basis, transfer.controls, problem.mean, peak, peak, 10 * peak)
        if (perfect := reach(replace(transfer, duration=shorter), harshness)) is not None:
            transfer, duration = perfect, shorter
        elif (stride := math.sqrt(stride)) > 0.99:
            return None
    exact = _exact(transfer, harshness)
    return None if exact is None else exact.controls


def _transfer(problem: Problem, basis: SeriesBasis, controls: Array) -> Transfer:
    phase = problem.duration * math.sqrt(problem.mean + problem.size)
    steps = min(2 * math.ceil(max(3 * basis.terms, phase / _RADIANS_PER_STEP) / 2), _MAX_STEPS)
    return Transfer(conditions(problem.first, problem.last), controls, problem.duration, steps, basis)


def _harshness(problem: Problem, basis: SeriesBasis) -> Harshness:
    size = problem.size
    # In a long, thin trap a slight excess is already much of the weak curvature.
    margin = size if size > problem.static else min(size, max(2 * (problem.mean - size), size / 50))
    return Harshness(basis, np.zeros((basis.terms + 2, 3)), problem.mean, size, size, margin)


def _softened(problem: Problem, transfer: Transfer, harshness: Harshness) -> Transfer:
    """The least harsh transfer nearby, or a rougher one if that makes the trap confine throughout."""
    softest = trial = shorten(transfer, harshness, 1.0, 1.0)
    room = problem.mean - problem.static
    for _ in range(_STEEPENINGS):
        if not problem.mean - room / 10 < harshness.peak(trial.controls) < _HOPELESS * problem.mean:
            break
        ceiling = problem.mean - min(room / 2, problem.mean / 5)
        harshness = replace(harshness, ceiling=ceiling, margin=harshness.margin / 3)
        trial = shorten(trial, harshness, 1.0, 1.0)
    return trial if harshness.peak(trial.controls) < problem.mean else softest


def _exact(transfer: Transfer, harshness: Harshness) -> Transfer | None:
    """Still perfect in steps so short that their own error is gone."""
    local = LocalCoordinates.at(transfer, harshness, 0.0)
    while transfer.substeps < _MAX_STEPS:
        finer = replace(transfer, substeps=2 * transfer.substeps)
        # The steps are of fourth order.
        error = np.linalg.norm(finer.residuals - transfer.residuals) / 15
        if np.linalg.norm(finer.residuals) < 1e-7:
            return finer
        projected = project(finer, harshness, local) or reach(finer, harshness)
        if projected is None or error < 3e-8:
            return projected
        transfer = projected
    return transfer
