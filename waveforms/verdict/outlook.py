"""What a program will do on a real rig, and whether that is good enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from calibrations.errors import UnstableTrapError
from hardware.interpolation import interpolation, output_rig, output_volts
from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment, Tolerances
from waveforms.model.budget import Budget, tolerance_budget
from waveforms.model.deviations import Deviation
from waveforms.model.ensemble import LOST, Ensemble, short_holds
from waveforms.model.field_window import FieldWindow, field_window
from waveforms.model.forecast import Forecast, forecast
from waveforms.model.layout import ion_text
from waveforms.model.scoring import Transfer
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress, silent
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.verdict.tolerance_advice import CAUSES, share_text
from waveforms.verdict.trials import advice


@dataclass(frozen=True, eq=False)
class Outlook:
    """The `forecasts` of all parts, and the `budget` of the most fragile one.

    Each part has its `target` and its `advice`. The `window` is that of all splits and merges, of which some
    `parts` ions.
    """

    experiment: Experiment
    forecasts: tuple[Forecast, ...]
    budget: Budget
    targets: Sequence[Target]
    advice: tuple[list[str], ...]
    window: FieldWindow | None
    parts: bool

    @property
    def fragile(self) -> int:
        """The index of the most fragile part."""
        return max(
            range(len(self.forecasts)),
            key=lambda k: (self.forecasts[k].loss_chance, self.forecasts[k].quanta),
        )

    @property
    def forecast(self) -> Forecast:
        return self.forecasts[self.fragile]

    def objection(self) -> RefusedError | None:
        """Every part is held to the `expected_limit`, in all that no correction has measured."""
        if (limit := self.experiment.expected_limit) is None:
            return None
        measured = {key for readings in self.experiment.correction for key in readings}
        left = []
        for index, part in enumerate(self.forecasts):
            modes = [mode for number, mode in measured if number == index]
            # The lab has read its ions after a corrected part, so its rig is not one that loses them.
            loss = 0.0 if modes else part.loss_chance
            left.append((loss, part.quanta - sum(part.displaced[mode] for mode in modes), index, bool(modes)))
        loss, quanta, index, corrected = max(left)
        if quanta <= limit and not loss:
            return None
        place = f" of part {index + 1}" * (len(left) > 1)
        fault = f"the forecast{place} is {quanta:.3g} quanta{' after the correction' * corrected}, beyond"
        if loss:
            fault = (
                f"{share_text(loss)} of rigs within the tolerances lose an ion"
                f"{place.replace(' of ', ' in ')}, which is beyond"
            )
        remedies = self.advice[index]
        if measured:
            remedies = ["A correction cancels only the parts and modes that it lists.", *remedies]
        return RefusedError(
            f"{fault} the `expected_limit` of {limit:.3g}.\n{' '.join(remedies)}", "expected_quanta"
        )

    def warnings(self) -> list[str]:
        expected = self.forecast
        if not expected.loss_chance and self.budget.quanta < LOST / 2:
            return []
        causes = [CAUSES[kind] for kind in expected.loss_causes]
        share = f"{share_text(expected.loss_chance)} of" if expected.loss_chance else "some"
        through = f", through {' or '.join(causes)}" * bool(causes)
        ions, layout = self.experiment.ions, self.targets[self.fragile].end
        likeliest = (
            sorted(expected.lost_ions, key=lambda ion: -expected.lost_ions[ion])[:3] if len(ions) > 1 else []
        )
        named = " or ".join(ion_text(ions, layout, ion) for ion in likeliest)
        return [
            f"an error within the tolerances loses the ion: on {share} such rigs{through}."
            + f" Most often it is {named}." * bool(named)
        ]


def look_ahead(
    experiment: Experiment,
    model: TrapModel,
    targets: Sequence[Target],
    parts: Sequence[Array],
    exact: Sequence[Transfer],
    program: QuantisedProgram | None,
    progress: Progress,
) -> Outlook | None:
    """The forecast for the `parts` of a `program`, or of samples from elsewhere.

    None if they barely hold the ions.

    `exact` is what each does on the rig as described.
    """
    volts, tolerances = np.concatenate(parts), experiment.tolerances
    levels = program.playlist.levels if program else model.levels(volts.min(axis=0), volts.max(axis=0))
    forecasts, budgets, sentences = [], [], []
    try:
        for index, (part, target) in enumerate(
            zip(program.unpushed(parts) if program else parts, targets, strict=True)
        ):
            known = program.inferred if program else ()
            expected, ensemble = forecast_part(
                model, target, part, tolerances, levels, known, progress, exact[index]
            )
            forecasts.append(expected)
            budgets.append(tolerance_budget(ensemble, tolerances, progress))
            moves = [move for move in program.quantiser.moves if move.part == index] if program else []
            sentences.append(
                advice(experiment, ensemble, expected, moves * (ensemble.model.rig is model.rig))
            )
    except UnstableTrapError:
        return None
    pairs = program.move_samples if program else zip(parts, targets, strict=True)
    splits = [(samples, target) for samples, target in pairs if target.regroups]
    windows = [field_window(Ensemble(model.secular, *split), experiment.axis) for split in splits]
    return Outlook(
        experiment,
        tuple(forecasts),
        max(budgets, key=lambda budget: budget.quanta),
        targets,
        tuple(sentences),
        reduce(FieldWindow.within, windows) if windows else None,
        any(target.parts_ions for _, target in splits),
    )


def forecast_part(
    model: TrapModel,
    target: Target,
    volts: Array,
    tolerances: Tolerances,
    levels: Sequence[Levels],
    known: Sequence[Deviation] = (),
    progress: Progress = silent,
    exact: Transfer | None = None,
) -> tuple[Forecast, Ensemble]:
    """The forecast for the `volts` (samples, channels) that one trigger plays, and the rigs that it was made
    on.

    Interpolators are followed exactly here, with the rounding of their outputs that no filter can stand for.
    """
    if interpolation(model.rig) > 1:
        outputs, frames = output_volts(model.rig, volts, levels), replace(model, rig=output_rig(model.rig))
        expected, ensemble = forecast_part(frames, target, outputs, tolerances, levels, known, progress)
        causes = {
            **expected.causes,
            "interpolator": min(float(ensemble.nominal.gains.sum()), expected.quanta),
        }
        return replace(expected, causes=dict(sorted(causes.items(), key=lambda cause: -cause[1]))), ensemble
    samples, weights = short_holds(model.coarse, volts)
    ensemble = Ensemble(model.coarse, samples, target, known)
    if exact is None or len(samples) < len(volts):
        exact = replace(ensemble, model=model).nominal
    return forecast(ensemble, exact, weights, tolerances, levels, progress), ensemble
