"""The ways in which a real rig may differ from its description."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from calibrations.commissioning.fitted import evidence_of
from calibrations.taylor import CURVATURE, TERMS
from waveforms.arrays import Array
from waveforms.experiment import Tolerances
from waveforms.model.field import CHIP_MODES
from waveforms.model.forces import CUBIC_TERMS
from waveforms.model.trap_model import TrapModel

Kind = Literal[
    "gain",
    "cutoff",
    "offset",
    "delay",
    "field",
    "rf_amplitude",
    "stray_field",
    "curvature",
    "jitter",
    "cubic",
    "chip",
]

COVERED_BY_FIT = ("gain", "offset", "field", "curvature")

# A random draw from a wide tolerance must still be a filter.
_LEAST_CUTOFF = 0.1
# The third derivative of a surface electrode's potential is about `_CUBIC` times its curvature over the ion's
# height, with the relative spread `_CUBIC_SPREAD`.
_CUBIC, _CUBIC_SPREAD = 3.5, 0.25
_SECULAR_ERROR = 3e-4


@dataclass(frozen=True)
class Deviation:
    """One quantity is off by `size`: a fraction, or V, s or V/m for an offset, a time or a stray field.

    `line` is the index of a line, or of an instrument for jitter. `axis` is the direction of a field, or the
    number of a term or of one of a fitted chip's modes. Errors of a potential are fractions of its gradient's
    length, or of its curvature's largest eigenvalue.
    """

    kind: Kind
    size: float
    line: int = 0
    axis: int = 0

    def times(self, factor: float) -> Deviation:
        return replace(self, size=factor * self.size)


def uncovered(model: TrapModel, tolerances: Tolerances) -> Tolerances:
    """The tolerances without those that a fit's uncertainty replaces.

    The stray field and the RF may still drift.
    """
    return (
        replace(tolerances, **dict.fromkeys(COVERED_BY_FIT, 0.0))
        if evidence_of(model.calibration)
        else tolerances
    )


def stated_deviations(model: TrapModel, tolerances: Tolerances) -> tuple[Deviation, ...]:
    """Every line's, for each tolerance that is not zero, and what a fit of the chip has left unknown."""
    tolerances = uncovered(model, tolerances)
    modes = range(CHIP_MODES if evidence_of(model.calibration) else 0)
    deviations = [Deviation("rf_amplitude", tolerances.rf_amplitude)]
    deviations += [Deviation("chip", CHIP_MODES**-0.5, axis=mode) for mode in modes]
    for index, line in enumerate(model.rig.lines):
        deviations += [
            Deviation("gain", tolerances.gain, index),
            Deviation("cutoff", tolerances.cutoff if line.filter.poles else 0.0, index),
            Deviation("offset", tolerances.offset, index),
            Deviation("delay", tolerances.delay, index),
            *(Deviation("field", tolerances.field, index, axis) for axis in range(3)),
            *(Deviation("curvature", tolerances.curvature, index, term) for term in range(5)),
        ]
    deviations += [Deviation("stray_field", tolerances.stray_field, axis=axis) for axis in range(3)]
    deviations += [Deviation("jitter", tolerances.jitter, unit) for unit in range(len(model.rig.instruments))]
    return tuple(deviation for deviation in deviations if deviation.size)


def unknown_deviations(model: TrapModel) -> tuple[Deviation, ...]:
    """The cubic terms, if the calibration is quadratic."""
    return () if model.calibration.potentials else (Deviation("cubic", _CUBIC),)


def searched_deviations(model: TrapModel, tolerances: Tolerances) -> tuple[Deviation, ...]:
    """All that a search reckons with. That includes the secular model's error in the radial modes."""
    stated = (*stated_deviations(model, tolerances), *unknown_deviations(model))
    return (*stated, Deviation("rf_amplitude", _SECULAR_ERROR)) if stated and model.averaged else stated


def _cubic_shapes(model: TrapModel) -> Array:
    """The likely third derivatives (lines + 2, 7), per unit of curvature over height.

    Each curvature grows along its own gradient, and the RF's towards all electrodes. So what a trap's
    symmetry cancels stays cancelled. On a ring and on a linear chip, this is right to 12% and 37%.
    """
    terms = model.cells.at(model.calibration.origin)
    lengths, curvature = np.linalg.norm(terms[:, :3], axis=1, keepdims=True), terms[:, CURVATURE]
    towards = terms[:, :3] / lengths.clip(min=1e-300)
    towards[-1] = terms[:-2, :3].sum(axis=0) / lengths[:-2].sum().clip(min=1e-300)
    curvature = curvature / np.abs(np.linalg.eigvalsh(curvature)).max(axis=1).clip(min=1e-300)[:, None, None]
    # The trace is removed, as Laplace's equation requires.
    growth = (
        curvature[..., None] * towards[:, None, None]
        - 0.4 * np.eye(3)[..., None] * (curvature @ towards[..., None]).mT[:, None]
    )
    growth = (growth + growth.transpose(0, 2, 3, 1) + growth.transpose(0, 3, 1, 2)) / 3
    return np.stack([growth[:, *np.repeat([0, 1, 2], order)] for order in TERMS[9:CUBIC_TERMS]], axis=1)


@dataclass(frozen=True, eq=False)
class RigErrors:
    """The errors of several rigs, one to a row: by line, and `stray` (rigs, 3) by axis.

    `potential` (rigs, lines + 2, 16) has the shares by which the terms are off, about the `centres` (samples,
    ions, 3) that the wells pass through. The last of those holds on. `chip` (rigs, modes) has the factors on
    a fitted chip's modes.
    """

    gain: Array
    cutoff: Array
    offset: Array
    delay: Array
    rf_amplitude: Array
    stray: Array
    potential: Array
    chip: Array
    centres: Array

    @classmethod
    def of(
        cls, model: TrapModel, deviations: Sequence[Deviation], factors: Array, centres: Array | None = None
    ) -> RigErrors:
        """Rigs with each of the `deviations` times its column of `factors` (rigs, deviations)."""
        rigs, lines = len(factors), model.rig.lines
        by_line = {kind: np.zeros((rigs, len(lines))) for kind in ("gain", "cutoff", "offset", "delay")}
        rf, stray, potential = (
            np.zeros(rigs),
            np.zeros((rigs, 3)),
            np.zeros((rigs, len(lines) + 2, CUBIC_TERMS)),
        )
        chip = np.zeros((rigs, CHIP_MODES))
        for deviation, column in zip(deviations, factors.T, strict=True):
            sizes = deviation.size * column
            match deviation.kind:
                case "rf_amplitude":
                    rf += sizes
                case "stray_field":
                    stray[:, deviation.axis] += sizes
                case "chip":
                    chip[:, deviation.axis] += sizes
                case "jitter":
                    unit = model.rig.instruments[deviation.line].name
                    by_line["delay"] += np.outer(sizes, [line.channel.instrument == unit for line in lines])
                case "field" | "curvature":
                    potential[:, deviation.line, deviation.axis + 3 * (deviation.kind == "curvature")] += (
                        sizes
                    )
                case "cubic":
                    # Their sign and rough size are known. A factor of exactly 0 is the rig as described.
                    sizes = deviation.size * (column != 0) + _CUBIC_SPREAD * sizes
                    potential[..., 9:] += np.multiply.outer(sizes, _cubic_shapes(model))
                case _:
                    by_line[deviation.kind][:, deviation.line] += sizes
        potential[..., 8] = -potential[..., 3] - potential[..., 6]
        if centres is None:
            centres = np.tile(model.calibration.origin, (1, len(model.ions), 1))
        return cls(**by_line, rf_amplitude=rf, stray=stray, potential=potential, chip=chip, centres=centres)

    @classmethod
    def shared(cls, model: TrapModel, rigs: int, deviations: Sequence[Deviation] = ()) -> RigErrors:
        """One rig that many times, by default as it is described."""
        return cls.of(model, deviations, np.ones((rigs, len(deviations))))

    def __len__(self) -> int:
        return len(self.gain)

    @property
    def speeds(self) -> Array:
        """The factor on each line's poles and zeros."""
        return np.maximum(1 + self.cutoff, _LEAST_CUTOFF)

    def sizes(self, model: TrapModel) -> Array:
        """What `potential` is a share of: (samples, ions, lines + 2, 3), by degree."""
        terms = model.cells.at(self.centres)
        curvature = np.abs(np.linalg.eigvalsh(terms[..., CURVATURE])).max(axis=-1)
        cubic = curvature / model.calibration.height
        return np.stack([np.linalg.norm(terms[..., :3], axis=-1), curvature, cubic], axis=-1)
