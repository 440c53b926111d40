"""What a waveform from any source does, and whether it may go onto a trap."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from calibrations.calibration import Calibration
from calibrations.errors import LimitError, UnstableTrapError
from calibrations.wiring import half_width
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment
from waveforms.model.ensemble import Ensemble, is_quick
from waveforms.model.escape import region_around
from waveforms.model.scoring import Score, Transfer, worst_score
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress
from waveforms.synthesis.planning.repulsion import describe_repulsion
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.verdict.survey import Survey, survey
from waveforms.verdict.wells import well_entries

# The end axes may miss by this many radians per unit of the frequency limit: 3° by default.
_AXIS_LIMIT = 10.0
# In m: how far a well that has travelled may end from its place.
_POSITION_LIMIT = 1e-6
# A quadratic calibration without a `valid_radius` gives a warning beyond `_DOUBTFUL_EXCURSION` (m), and is
# refused beyond the share `_WRONG_EXCURSION` of the ion's height.
_DOUBTFUL_EXCURSION, _WRONG_EXCURSION = 10e-6, 0.5
# As a share of the slowest mode's frequency.
_NEARLY_DEGENERATE = 0.03
# A junction that passes on more than this share of the axial quanta gives a warning.
_MIXED = 0.01


@dataclass(frozen=True, eq=False)
class Assessment:
    """The checks on the rig as described. `scores` has one entry for each of the `targets`.

    `headroom` is the least share of any channel's range that is left, and `breach` describes a voltage or a
    slew beyond its limit. `transfers` are the parts' motions, and `wells` has the first and last layout as
    made.
    """

    experiment: Experiment
    targets: Sequence[Target]
    scores: tuple[Score, ...]
    survey: Survey
    peak_voltage: float
    peak_electrode_voltage: float
    headroom: float
    breach: str | None
    transfers: Sequence[Transfer]
    wells: dict[str, list[dict[str, Any]]]

    @property
    def score(self) -> Score:
        return worst_score(self.scores)

    @property
    def strays(self) -> bool:
        """Whether an ion goes where a quadratic calibration says nothing."""
        calibration = self.experiment.calibration
        return not calibration.potentials and self.survey.excursion > (
            calibration.valid_radius or _DOUBTFUL_EXCURSION
        )

    @property
    def axial_loss(self) -> float | None:
        """The share of the axial modes' quanta that a junction passes to other modes. None without one."""
        in_junctions = self.transfers[0].motion.model.in_junctions
        return max(transfer.axial_loss for transfer in self.transfers) if in_junctions else None

    def objection(self) -> RefusedError | None:
        """The first reason not to play the waveform."""
        experiment, score, calibration = self.experiment, self.score, self.experiment.calibration
        if self.breach:
            return RefusedError(self.breach, "limit")
        if not score.frequency_error <= experiment.frequency_limit:
            return RefusedError(
                f"an end frequency is off by {score.frequency_error:.2%}, beyond the `frequency_limit` of "
                f"{experiment.frequency_limit:.2%}.",
                "frequency_error",
            )
        exact = all(target.travel is None for target in self.targets)
        if exact and not score.axis_error <= _AXIS_LIMIT * experiment.frequency_limit:
            return RefusedError(
                f"an axis of the first or the last trap is off by {math.degrees(score.axis_error):.3g}°.",
                "axis_error",
            )
        if score.place_error > _POSITION_LIMIT:
            return RefusedError(
                f"a well is {score.place_error * 1e6:.3g} µm from its place.", "position_error"
            )
        if not score.total_error <= experiment.error_limit:
            return RefusedError(
                f"the total error is {score.total_error:.3g}, beyond the `error_limit` of "
                f"{experiment.error_limit:.3g}.",
                "total_error",
            )
        if self.survey.repulsive and experiment.repulsive == "refuse":
            return RefusedError(
                f"{self._repulsion()}\nLengthen the protocol, or accept this with `repulsive: warn`.",
                "repulsive",
            )
        radius = trusted_radius(calibration)
        if calibration.potentials is None and self.survey.excursion > radius:
            resting = max(
                np.linalg.norm(positions, axis=1).max()
                for positions in (score.start_positions, score.end_positions)
            )
            remedy = "Match the filters of lines that share a channel, or move more slowly"
            if resting > radius / 2:
                crystal = len(experiment.ions) > 1 and score.position_error < radius / 2
                remedy = (
                    "Make the crystal smaller"
                    if crystal
                    else "Compensate the stray field, or give the channels a way to null it"
                )
            return RefusedError(
                f"{self._straying()} {remedy}. A calibration from a geometry or a grid holds further out.",
                "beyond_calibration",
            )
        return None

    def warnings(self) -> list[str]:
        warnings = []
        if self.survey.repulsive and self.experiment.repulsive == "warn":
            warnings.append(self._repulsion())
        if (share := self.axial_loss or 0.0) > _MIXED:
            warnings.append(
                f"the modes mix in the junction: {share:.0%} of an axial mode's quanta end in radial modes, "
                "and "
                "theirs come in. Cool all modes beforehand, or keep them apart with more RF or a slower move."
            )
        if self.strays:
            warnings.append(f"{self._straying()} Its errors are those of a parabola, and do not hold there.")
        if any(
            well.degenerate for target in self.targets for layout in target.traps for well in layout.wells
        ):
            warnings.append(
                "an end trap has equal frequencies, "
                "so its true axes are set by rounding and stray potentials. "
                "The errors are for the axes asked for, "
                "between which the quanta will slowly mix. Split them by 0.2%."
            )
        for target, score in zip(self.targets, self.scores, strict=True):
            for trap, modes in zip(
                target.traps, (score.start_frequencies, score.end_frequencies), strict=True
            ):
                gaps = np.diff(modes) / modes[0]
                if len(modes) > 3 and trap.exact_well and gaps.min() < _NEARLY_DEGENERATE:
                    pair = modes[gaps.argmin() :][:2]
                    return [
                        *warnings,
                        "two modes of the crystal are nearly degenerate, "
                        f"at {pair[0] / 1e3:.1f} and {pair[1] / 1e3:.1f} kHz, "
                        "so small errors mix their quanta. "
                        "Change the ratio of the frequencies by some percent.",
                    ]
        return warnings

    def _repulsion(self) -> str:
        return f"what arrives at the electrodes repels the ion\n{describe_repulsion(self.survey.repulsive)}"

    def _straying(self) -> str:
        radius = self.experiment.calibration.valid_radius
        where = (
            f"the calibration's `valid_radius` of {radius * 1e6:.3g} µm"
            if radius
            else "where a trap is harmonic"
        )
        return f"the ion gets {self.survey.excursion * 1e6:.3g} µm from the RF null, beyond {where}."


def trusted_radius(calibration: Calibration) -> float:
    """How far (m) an ion may go from the RF null of a quadratic calibration."""
    return calibration.valid_radius or _WRONG_EXCURSION * calibration.height


def assess(
    experiment: Experiment,
    model: TrapModel,
    targets: Sequence[Target],
    parts: Sequence[Array],
    program: QuantisedProgram | None,
    progress: Progress,
) -> Assessment:
    """`parts` are the channel voltages (samples, channels) for each of the `targets`.

    The motion of a corrected `program` is that on the measured rig, which says too little of the end traps.
    """
    volts, inferred = np.concatenate(parts), program.inferred if program else ()
    pairs = list(zip(program.unpushed(parts) if program else parts, targets, strict=True))
    region = _region(program) if program else None
    transfers = [Transfer.of(model, *pair, progress, region=region) for pair in pairs]
    scores = tuple(transfer.score for transfer in transfers)
    if inferred:
        transfers = [Ensemble(model, *pair, inferred).nominal for pair in pairs]
        moving = ("swap_error", "squeezing_quanta", "displacement_quanta", "displacements")
        scores = tuple(
            replace(described, **{name: getattr(moved.score, name) for name in moving})
            for described, moved in zip(scores, transfers, strict=True)
        )
    progress("Checking the confinement", 0.0)
    surveyed = survey(transfers)
    for transfer in transfers:
        transfer.motion.forget_tracks()
    extremes, (low, high) = np.array([volts.min(axis=0), volts.max(axis=0)]), model.wiring.channel_bounds
    left = np.minimum(extremes[0] - low, high - extremes[1]) / half_width(low, high).clip(min=1e-9)
    return Assessment(
        experiment=experiment,
        targets=targets,
        scores=scores,
        survey=surveyed,
        peak_voltage=float(np.abs(extremes).max()),
        peak_electrode_voltage=float(np.abs(experiment.rig.line_inputs(extremes)).max()),
        headroom=float(left.min().clip(max=1)),
        breach=limit_breach(model, volts),
        transfers=transfers,
        wells={
            "start": well_entries(model, experiment.axis, targets[0].start, volts[0]),
            "end": well_entries(model, experiment.axis, targets[-1].end, volts[-1]),
        },
    )


def assess_foreign(
    experiment: Experiment,
    model: TrapModel,
    targets: Sequence[Target],
    parts: Sequence[Array],
    progress: Progress,
) -> Assessment:
    """The same as `assess`, for samples that may have been made for another rig altogether."""
    try:
        return assess(experiment, model, targets, parts, None, progress)
    except UnstableTrapError as error:
        if breach := limit_breach(model, np.concatenate(parts)):
            raise LimitError(breach) from None
        raise UnstableTrapError(
            f"the samples do not hold the ion: {error}\n"
            "Check that they are channel voltages, made for this rig and calibration."
        ) from None


def score_unrefined(parts: Sequence[Trajectory], plain: QuantisedProgram, progress: Progress) -> Score | None:
    """The score before any refinement, or None if those samples do not hold the ions."""
    try:
        model, pairs = plain.quantiser.model, zip(plain.parts, plain.targets(parts), strict=True)
        region = _region(plain)
        return worst_score(
            Transfer.of(
                model if is_quick(model, len(volts)) else model.coarse, volts, target, progress, 0, region
            ).score
            for volts, target in pairs
        )
    except UnstableTrapError:
        return None


def _region(program: QuantisedProgram) -> Array:
    """The region beyond which an ion counts as lost.

    Following it further would compute the field all along its flight.
    """
    places = np.vstack([move.positions.reshape(-1, 3) for move in program.quantiser.moves])
    return region_around(program.quantiser.model, places)


def limit_breach(model: TrapModel, volts: Array) -> str | None:
    try:
        model.wiring.check(volts, model.period * np.arange(len(volts), dtype=float))
    except LimitError as error:
        return str(error)
    return None
