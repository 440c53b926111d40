"""The ions, the trap and the rig of an experiment, in the forms that the physics works with."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.constants import epsilon_0

from calibrations.calibration import Calibration, Ion
from calibrations.taylor import CURVATURE
from calibrations.wiring import Wiring
from hardware.drivers import get_model
from hardware.filters import Filter
from hardware.playlist import Levels
from hardware.rig import Rig
from waveforms.arrays import Array
from waveforms.caching import cached_with_first
from waveforms.experiment import Experiment
from waveforms.model.clusters import Clusters
from waveforms.model.field import Cells
from waveforms.model.stepping import Ions

# Each pair is the RF's phase advance in one step, in radians, and the share of a line's step response that
# may be left unsettled. The fine pair is for scores, and the coarse one for comparing rigs.
_FINE, _COARSE = (1.3, 1e-8), (2.6, 1e-6)
# The same for the secular model, in radians of the highest frequency that the RF allows any mode.
_SECULAR = (2.0, 1e-5)
_STRONG_HARMONICS, _JUNCTION_HARMONICS = (3, 4), (3, 4, 5)


@dataclass(frozen=True, eq=False)
class TrapModel:
    """The rig's lines are in the order of the calibration's electrodes. Time runs from the first sample.

    The RF turns by at most `phase_per_step`, and a step response within `tolerance` of its end has settled.
    If the model is `averaged`, the ions feel the RF's pseudopotential in place of its drive. `grouping` has
    the cluster of each ion, if there are several. A calibration's q holds for the `reference` ion, by
    default the first. Ions that go `in_junctions` have too much micromotion for the RF to be averaged out.
    """

    ions: tuple[Ion, ...]
    calibration: Calibration
    rig: Rig
    phase_per_step: float = _FINE[0]
    tolerance: float = _FINE[1]
    averaged: bool = False
    grouping: tuple[int, ...] = ()
    reference: Ion | None = None
    in_junctions: bool = False

    @classmethod
    def of(cls, experiment: Experiment) -> TrapModel:
        return cls(experiment.ions, experiment.calibration, experiment.rig)

    @cached_property
    def coarse(self) -> TrapModel:
        """The model with longer steps, which is over twice as quick and good to about 1e-7 quanta.

        Long steps cannot follow the ions in a junction.
        """
        if (self.phase_per_step, self.tolerance, self.averaged) == (*_COARSE, False) or self.in_junctions:
            return self
        return replace(self, phase_per_step=_COARSE[0], tolerance=_COARSE[1], averaged=False)

    @cached_property
    def secular(self) -> TrapModel:
        """The model for searches.

        It has the RF averaged out if that saves most of the steps, and is otherwise `coarse`.

        Its radial frequencies are good to about 0.1%, so it tells how large an excitation is, but not its
        phase after a long move.
        """
        averaged = replace(self, phase_per_step=_SECULAR[0], tolerance=_SECULAR[1], averaged=True)
        saves = self.calibration.potentials and 2 * averaged.substeps <= self.coarse.substeps
        return averaged if saves and not self.in_junctions else self.coarse

    def alone(self, ion: Ion | None) -> TrapModel:
        """The model of that one ion, by default the first."""
        return _alone(self, ion or self.ions[0])

    @cached_property
    def clusters(self) -> Clusters:
        return Clusters(self.grouping or (0,) * len(self.ions))

    @cached_property
    def species(self) -> Ions:
        masses, charges = np.array([(ion.mass, ion.charge) for ion in self.ions]).T.copy()
        coulomb = np.outer(charges, charges)[..., None] / (4 * np.pi * epsilon_0)
        rf = self.cells.at(self.calibration.origin)[-1, CURVATURE] / self.drive**2
        squares = np.outer((charges / masses) ** 2, (rf @ rf).diagonal())
        coulomb = np.concatenate([coulomb, np.sqrt(1 + squares[:, None] + squares)], axis=-1)
        return Ions(masses, charges, coulomb, np.array(self.clusters.labels, np.int64))

    @property
    def cells(self) -> Cells:
        return cells_of(self.calibration, self.reference or self.ions[0], self.in_junctions)

    @property
    def drive(self) -> float:
        """The RF's frequency, in rad/s."""
        return self.cells.drive

    @cached_property
    def highest_frequency(self) -> float:
        """The lightest ion's highest possible frequency, in rad/s.

        It is about the root sum square of its three frequencies.
        """
        rf = self.cells.at(self.calibration.origin)[-1, CURVATURE]
        ratio = max(abs(ion.charge_to_mass) for ion in self.ions)
        return float(ratio * np.linalg.norm(rf) / (math.sqrt(2) * self.drive))

    @property
    def period(self) -> float:
        """The time between samples, in s."""
        return 1 / self.rig.sample_rate

    @cached_property
    def substeps(self) -> int:
        fastest = self.highest_frequency if self.averaged else self.drive
        count = max(math.ceil(self.period * fastest / self.phase_per_step), 1)
        # Steps at nearly a low harmonic of the RF would alias it onto the modes, and drive them.
        while not self.averaged and any(
            abs(2 * np.pi * count / self.period - harmonic * self.drive) < self.highest_frequency
            for harmonic in (_JUNCTION_HARMONICS if self.in_junctions else _STRONG_HARMONICS)
        ):
            count += 1
        return count

    @property
    def step(self) -> float:
        return self.period / self.substeps

    @cached_property
    def wiring(self) -> Wiring:
        rig = self.rig
        units = [rig.instrument(channel.instrument) for channel in rig.channels]
        return Wiring(
            electrodes=self.calibration.electrodes,
            channels=tuple(map(str, rig.channels)),
            gains=rig.gains,
            offsets=np.array([line.offset for line in rig.lines]),
            limits=np.array([line.limits for line in rig.lines]),
            slew=np.array([line.slew for line in rig.lines]),
            ranges=np.array([get_model(unit.model).output_range(unit) for unit in units]),
        )

    @property
    def channel_gains(self) -> Array:
        """The largest gain (channels,) from each channel to an electrode."""
        return np.abs(self.rig.gains).max(axis=0)

    @property
    def lag(self) -> float:
        """The lag of the slowest line's filters, in s."""
        return max(line.filter.lag for line in self.rig.lines)

    def levels(self, low: Array, high: Array) -> tuple[Levels, ...]:
        """For each channel, the finest levels that cover as much of `low` to `high` as its limits allow."""
        spans = np.clip([low, high], *self.wiring.channel_bounds).T.tolist()
        units = [self.rig.instrument(channel.instrument) for channel in self.rig.channels]
        return tuple(get_model(u.model).levels(u, *span) for u, span in zip(units, spans, strict=True))

    @cached_property
    def responses(self) -> tuple[tuple[Filter, float], ...]:
        """Each line's filter and delay. If one is early, time starts with it."""
        earliest = min(0.0, *map(self.rig.delay, self.rig.lines))
        return tuple((line.filter, self.rig.delay(line) - earliest) for line in self.rig.lines)

    @property
    def delays(self) -> list[float]:
        """Each line's, in s. Only their differences have to be made up for."""
        return [delay for _, delay in self.responses]

    @cached_property
    def memory(self) -> int:
        """The number of samples for which one sample still affects the lines."""
        return math.ceil(self.settling_time(self.tolerance) / self.period) + 1

    def settling_time(self, tolerance: float) -> float:
        """The time after a step, in s, until every line is within `tolerance` of it."""
        return max(delay + _settling_time(f, tolerance) for f, delay in set(self.responses))


@cached_with_first
def _alone(model: TrapModel, ion: Ion) -> TrapModel:
    return replace(model, ions=(ion,), grouping=(), reference=model.reference or model.ions[0])


@cached_with_first
def cells_of(calibration: Calibration, ion: Ion, fine: bool = False) -> Cells:
    # A copy, or the cache would keep its own key alive.
    return Cells(replace(calibration), ion, fine)


@lru_cache(maxsize=256)
def _settling_time(line_filter: Filter, tolerance: float) -> float:
    return line_filter.settling_time(tolerance)
