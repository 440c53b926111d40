"""Which kicks tell the most, and when none is worth making."""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.files.outputs.tuning_state import KickPlan, TuningState
from waveforms.studies.tuning.belief import Belief

_MOST_ROUNDS = 16
# Tuning stops once the quanta that are left are below this share of the smallest σ of a reading.
_UNSEEN = 0.15
_LEAST_GAIN = 1e-5
# A kick's quanta, in units of a reading's σ. This size is the most informative if the noise grows by a tenth
# of the quanta.
_CLEAR = 8.0
_FIRST_KICK = (0.3, 30.0)


def first_kicks(plan: KickPlan, groups: Array) -> ComplexArray:
    """(probes, modes). The first is none, and the rest are as large as what the base may leave."""
    bending = np.max(plan.second_order or [[0.0] * len(plan.expected)], axis=0)
    linear = 1 / np.sqrt(np.maximum((groups * bending).max(axis=1), 1e-9))
    sizes = np.minimum(np.sqrt(groups @ np.square(plan.expected)), linear).clip(*_FIRST_KICK)
    kicks = _simplices(sizes, groups, 0)
    kicks[0] = 0
    return kicks


def next_kicks(state: TuningState, belief: Belief, left: ComplexArray, movable: np.ndarray) -> ComplexArray:
    """Around the best waveform, which leaves one of the draws `left` (draws, modes). Empty if none gains."""
    groups, (quanta, sigma) = belief.groups, belief.grouped
    recent = np.concatenate([past.quanta for past in state.rounds[-2:]])
    watched = (np.isfinite(recent) @ groups.T == groups.sum(axis=1)).any(axis=0) & (groups @ movable > 0)
    uncertainty = groups @ (left.var(axis=0) * movable)
    noise = _least_sigma(quanta, sigma, groups @ belief.floors)
    worth = watched & (uncertainty > np.maximum(_UNSEEN * noise, _LEAST_GAIN))
    if len(state.rounds) >= _MOST_ROUNDS or not worth.any():
        return np.zeros((0, len(movable)), complex)
    # A group of several modes takes more probes, so it is left alone once it is done.
    sizes = np.sqrt(1.5 * uncertainty + _CLEAR * noise) * np.where(groups.sum(axis=1) > 1, worth, watched)
    return _simplices(sizes, groups, len(state.rounds))


def _least_sigma(quanta: Array, sigma: Array, floors: Array) -> Array:
    """For each group, the sigma of a reading at its floor: from a line through the readings' sigma."""
    least = np.zeros(len(floors))
    for group, floor in enumerate(floors):
        read = np.isfinite(quanta[:, group])
        if read.any():
            readings, errors = quanta[read, group].clip(min=0), sigma[read, group]
            rows = np.column_stack([np.ones(len(readings)), readings]) / errors[:, None]
            line = np.linalg.lstsq(rows, np.ones(len(readings)))[0]
            least[group] = np.clip(line @ [1, floor], 0.1 * errors.min(), errors.min())
    return least


def _simplices(sizes: Array, groups: Array, seed: int) -> ComplexArray:
    """For each group, kicks of its size that are as far from each other as can be: 120° for a single mode."""
    random, count = np.random.default_rng(seed), 1 + 2 * int(groups[sizes > 0].sum(axis=1).max())
    kicks = np.zeros((count, groups.shape[1]), complex)
    for size, group in zip(sizes, groups, strict=True):
        modes = np.flatnonzero(group)
        # The kicks' phases come in a different order for each group of modes, so that swapped columns can be
        # detected.
        turns = np.outer(random.permutation(count), 1 + np.arange(len(modes))) / count + random.random(
            len(modes)
        )
        kicks[:, modes] = size * np.exp(2j * np.pi * turns) / np.sqrt(len(modes))
    return kicks
