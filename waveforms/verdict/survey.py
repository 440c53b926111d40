"""What the ions go through on the way: how far they swing, how soft the trap gets, and where it repels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from waveforms.design import RepulsiveSegment
from waveforms.model.path import paths
from waveforms.model.scoring import Transfer
from waveforms.synthesis.planning.repulsion import joined, played_repulsion

# The curvature is sampled at this spacing, in s, and at every step only where it is low.
_GLANCE = 20e-9


@dataclass(frozen=True)
class Survey:
    """`excursion` is the farthest that an ion gets from the RF null, in m.

    `micromotion` is the largest amplitude, in m. `softest` is the least eigenvalue of the ions' curvature, in
    rad²/s².
    """

    excursion: float
    micromotion: float
    softest: float
    repulsive: tuple[RepulsiveSegment, ...]


def survey(transfers: Sequence[Transfer]) -> Survey:
    """Survey the parts of a program, one after another."""
    excursion, micromotion, softest, start, repulsive = 0.0, 0.0, math.inf, 0.0, []
    for transfer in transfers:
        motion, target, model = transfer.motion, transfer.target, transfer.motion.model
        stride = min(
            model.substeps,
            max(round(max(_GLANCE, min(line.filter.lag for line in model.rig.lines) / 10) / model.step), 1),
        )
        for whole in paths(motion):
            path = whole.at(slice(-whole.steps[0] % stride if len(whole.steps) > stride else 0, None, stride))
            lowest = np.linalg.eigvalsh(path.curvature)[:, 0].min()
            if lowest < (0.1 if target.travel is None else 0.01) * motion.first.frequencies.min() ** 2:
                repulsive += played_repulsion(whole, start)
            if target.travel is None or model.calibration.potentials is None:
                distances = np.linalg.norm(
                    path.positions
                    - (target.start.wells[0].null if target.travel is None else model.calibration.origin),
                    axis=-1,
                )
            else:
                distances = path.off_null(target.travel)
            excursion, softest = max(excursion, distances.max()), min(softest, lowest)
            micromotion = max(micromotion, path.micromotion.max())
        start += motion.samples.shape[1] * model.period
    return Survey(
        float(excursion),
        float(micromotion),
        float(softest),
        joined(repulsive, 0.5 * transfers[0].motion.model.step),
    )
