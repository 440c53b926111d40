"""A lab to rehearse in: a rig with hidden errors, and noisy readings of its ions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from calibrations.commissioning.built_chip import built_chip, true_readings
from calibrations.measurements import Measurements
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.calibration_file import load_calibration
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.text.documents import Source
from waveforms.model.deviations import COVERED_BY_FIT, stated_deviations, unknown_deviations
from waveforms.model.dynamics import RF_PHASES
from waveforms.model.ensemble import Ensemble, bit_errors, lost_rigs, short_holds
from waveforms.model.heating import heating_causes
from waveforms.program import Program
from waveforms.studies.tuning.tuner import Tuner
from waveforms.synthesis.planning.protocol import model_of, untimed_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Stage:
    """After so many `readings`: the true `quanta` that the best waveform leaves, and the tuner's `forecast`.

    `probes` has the quanta that were read after each probe of the round before. All are sums over the modes,
    for the `part` (from 1) that was being tuned.
    """

    readings: int
    quanta: float
    forecast: float
    probes: tuple[float, ...] = ()
    part: int = 1


@dataclass(frozen=True)
class Rehearsal:
    """The `stages` of a tuning, of which the first is before any reading."""

    stages: tuple[Stage, ...]

    def plot(self) -> Figure:
        from waveforms.report.tuning_plot import plot_tuning

        readings, quanta, forecasts = np.array(
            [(stage.readings, stage.quanta, stage.forecast) for stage in self.stages]
        ).T
        return plot_tuning(
            readings, quanta, forecasts, np.array([q for stage in self.stages for q in stage.probes])
        )


class SimulatedLab:
    """One rig, drawn by `seed` from so many `times` the experiment's tolerances.

    A reading's standard deviation is `share` of its quanta, plus `least`. If the lab is `as_built`, its
    `chip` differs from the experiment's calibration as a real one does, in place of the tolerances that cover
    that.
    """

    def __init__(
        self,
        experiment: Source | Experiment,
        seed: int = 0,
        *,
        times: float = 1.0,
        share: float = 0.1,
        least: float = 0.005,
        as_built: bool = False,
    ) -> None:
        for name, value in (("seed", seed), ("times", times), ("share", share), ("least", least)):
            if not 0 <= value < np.inf:
                raise InputError(f"The simulated lab's `{name}` is {value:g}. Give a number of zero or more.")
        self._experiment = load_experiment(experiment)
        self._seed, self._times, self._share, self._least = seed, times, share, least
        model, self._random = model_of(self._experiment), np.random.default_rng(seed)
        self._model, self._parts = model.coarse, untimed_parts(self._experiment, model)
        tolerances = self._experiment.tolerances
        self.chip = load_calibration(self._experiment.document["calibration"])
        if as_built:
            ion, axis = self._experiment.ion, self._experiment.axis
            places = [
                well.null[axis]
                for part in self._parts
                for move in part.moves
                for well in move.start.wells + move.end.wells
            ]
            self.chip = built_chip(self.chip, ion, axis, np.array(places or [self.chip.origin[axis]]), seed)
            built = load_experiment(self._experiment, {"calibration": self.chip}, to_build=False).calibration
            self._model = replace(model, calibration=built).coarse
            tolerances = replace(tolerances, **dict.fromkeys(COVERED_BY_FIT, 0.0))
        stated, unknown = stated_deviations(model, tolerances), unknown_deviations(model)
        self._deviations = (*(deviation.times(times) for deviation in stated), *unknown)
        self._factors = np.tile(self._random.standard_normal(len(self._deviations)), (len(RF_PHASES), 1))
        # Jitter is new in every shot.
        jitter = [k for k, deviation in enumerate(self._deviations) if deviation.kind == "jitter"]
        self._factors[:, jitter] = self._random.standard_normal((len(RF_PHASES), len(jitter)))

    def quanta(self, program: Program, part: int | None = None) -> Array:
        """What each mode truly gains, slowest first, in a `part` (from 1). NaN if an ion is lost.

        By default it is the part that was being tuned.
        """
        part = (part or program.summary.get("tuning", {}).get("part", 1)) - 1
        tolerances = self._experiment.tolerances
        samples, weights = short_holds(self._model, program.parts[part])
        ensemble, size = (
            Ensemble(self._model, samples, self._parts[part].target),
            self._times * tolerances.nonlinearity,
        )
        added = bit_errors(samples, program.playlist.levels, size, 2, self._seed)[0]
        played = ensemble.play(self._deviations, self._factors, added=added, rf_phases=RF_PHASES)
        gains = played.gains.mean(axis=0)[np.argsort(played.motion.last.frequencies[0])]
        steady = sum(heating_causes(ensemble.nominal, weights, tolerances).values())
        return np.where(lost_rigs(played).any(), np.nan, gains + steady / len(gains))

    def survey(self, volts: Array, near: Array) -> Measurements:
        """Noisy places, frequencies and fields of static traps, at the `volts` (traps, electrodes)."""
        exact = true_readings(self.chip, self._experiment.ion, self._experiment.axis, volts, near)
        return replace(exact, values=self._random.normal(exact.values, exact.uncertainties))

    def measure(self, probes: Sequence[Program]) -> tuple[Array, Array]:
        """The quanta and their sigma (probes, modes), as `Tuner.tell` takes them."""
        quanta = np.array([self.quanta(probe) for probe in probes])
        read = quanta + (self._share * quanta + self._least) * self._random.standard_normal(quanta.shape)
        return read, self._share * np.abs(read) + self._least

    def rehearse(self, tuner: Tuner, report: Callable[[Stage], None] = lambda stage: None) -> Rehearsal:
        """Run the tuner's whole loop, and `report` each stage as it is reached."""
        stages: list[Stage] = []
        readings, read = 0, np.empty(0)
        while True:
            best = tuner.best(limited=False)
            if np.isnan(quanta := self.quanta(best).sum()):
                raise RefusedError(
                    f"{self._experiment.origin}: the simulated rig loses an ion, and has nothing to read. "
                    "Make the waveform `robust` or slower, or try another seed.",
                    "ion_lost",
                )
            forecast = best.summary["part_forecasts"][tuner.part - 1]["expected_quanta"]
            stages.append(Stage(readings, float(quanta), forecast, tuple(read.tolist()), tuner.part))
            report(stages[-1])
            if not (probes := tuner.ask()):
                return Rehearsal(tuple(stages))
            told = self.measure(probes)
            tuner.tell(*told)
            readings, read = readings + len(probes), told[0].sum(axis=1)
