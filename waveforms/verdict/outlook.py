"""What a program will do on a real rig, and whether that is good enough."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from calibrations.errors import UnstableTrapError
from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.experiment import Experiment, Tolerances
from waveforms.model.budget import Budget, tolerance_budget
from waveforms.model.deviations import Deviation
from waveforms.model.ensemble import LOST, Ensemble, short_holds
from waveforms.model.forecast import Forecast, forecast, splitting_field
from waveforms.model.target import Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress, silent
from waveforms.synthesis.quantised import QuantisedProgram
from waveforms.verdict.tolerance_advice import CAUSES, remedies, share_text


@dataclass(frozen=True, eq=False)
class Outlook:
    """The `forecasts` of all parts, and the `budget` of the most fragile one.

    With an axial stray field of `splitting_field` (V/m), a separation leaves both ions in one well.
    """

    experiment: Experiment
    forecasts: tuple[Forecast, ...]
    budget: Budget
    splitting_field: float | None

    @property
    def forecast(self) -> Forecast:
        """Of the most fragile part."""
        return max(self.forecasts, key=lambda part: (part.loss_chance, part.quanta))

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
        advice = remedies(self.experiment, self.forecasts[index])
        if measured:
            advice = ["A correction cancels only the parts and modes that it lists.", *advice]
        return RefusedError(
            f"{fault} the `expected_limit` of {limit:.3g}.\n{' '.join(advice)}", "expected_quanta"
        )

    def warnings(self) -> list[str]:
        expected = self.forecast
        if not expected.loss_chance and self.budget.quanta < LOST / 2:
            return []
        causes = [CAUSES[kind] for kind, quanta in expected.causes.items() if quanta >= LOST / 2]
        share = f"{share_text(expected.loss_chance)} of" if expected.loss_chance else "some"
        through = f", through {' or '.join(causes)}" * bool(causes)
        return [f"an error within the tolerances loses the ion: on {share} such rigs{through}."]


def look_ahead(
    experiment: Experiment,
    model: TrapModel,
    targets: Sequence[Target],
    parts: Sequence[Array],
    program: QuantisedProgram | None,
    progress: Progress,
) -> Outlook | None:
    """For the `parts` of a `program`, or of samples from elsewhere. None if they barely hold the ions."""
    volts, tolerances = np.concatenate(parts), experiment.tolerances
    levels = program.playlist.levels if program else model.levels(volts.min(axis=0), volts.max(axis=0))
    moves = program.move_samples if program else zip(parts, targets, strict=True)
    forecasts, budgets = [], []
    try:
        for part, target in zip(program.unpushed(parts) if program else parts, targets, strict=True):
            known = program.inferred if program else ()
            expected, ensemble = forecast_part(model, target, part, tolerances, levels, known, progress)
            forecasts.append(expected)
            budgets.append(tolerance_budget(ensemble, tolerances, progress))
    except UnstableTrapError:
        return None
    fields = [own for move in moves if (own := splitting_field(Ensemble(model.coarse, *move)))]
    return Outlook(
        experiment,
        tuple(forecasts),
        max(budgets, key=lambda own: own.quanta),
        min(fields, default=None),
    )


def forecast_part(
    model: TrapModel,
    target: Target,
    volts: Array,
    tolerances: Tolerances,
    levels: Sequence[Levels],
    known: Sequence[Deviation] = (),
    progress: Progress = silent,
) -> tuple[Forecast, Ensemble]:
    """Of the `volts` (samples, channels) that one trigger plays, with the rigs that it was made on."""
    samples, weights = short_holds(model.coarse, volts)
    ensemble = Ensemble(model.coarse, samples, target, known)
    exact = replace(ensemble, model=model).nominal
    return forecast(ensemble, exact, weights, tolerances, levels, progress), ensemble
