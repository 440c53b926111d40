"""The ion, the trap and the rig of an experiment, in the forms that synthesis works with."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.solver import VoltageMap
from calibrations.wiring import Wiring
from hardware.drivers import get_model
from hardware.playlist import Levels
from waveforms.arrays import Array
from waveforms.dynamics.chain import Chain
from waveforms.experiment import Experiment


@dataclass(frozen=True, eq=False)
class Apparatus:
    """`voltage_map` goes from a wanted trap to channel voltages, and `chain` from those to the ion."""

    chain: Chain
    voltage_map: VoltageMap

    @classmethod
    def of(cls, experiment: Experiment) -> Apparatus:
        rig = experiment.rig
        units = [rig.instrument(channel.instrument) for channel in rig.channels]
        wiring = Wiring(
            electrodes=experiment.calibration.electrodes,
            channels=tuple(map(str, rig.channels)),
            gains=rig.gains,
            offsets=np.array([line.offset for line in rig.lines]),
            limits=np.array([line.limits for line in rig.lines]),
            slew=np.array([line.slew for line in rig.lines]),
            ranges=np.array([get_model(unit.model).output_range(unit) for unit in units]),
        )
        return cls(
            Chain(experiment.ion, experiment.calibration, rig),
            VoltageMap(experiment.calibration, experiment.ion, wiring, experiment.plane),
        )

    @property
    def wiring(self) -> Wiring:
        return self.voltage_map.wiring

    @property
    def period(self) -> float:
        return 1 / self.chain.rig.sample_rate

    @property
    def delays(self) -> list[float]:
        """Each line's, in s. Only their differences have to be made up for."""
        return [delay for _, delay in self.chain.responses]

    @property
    def channel_gains(self) -> Array:
        """The largest gain (channels,) from each channel to an electrode."""
        return np.abs(self.wiring.gains).max(axis=0)

    def levels(self, low: Array, high: Array) -> tuple[Levels, ...]:
        """For each channel, the finest levels that cover as much of `low` to `high` as its limits allow."""
        rig = self.chain.rig
        spans = np.clip([low, high], *self.wiring.channel_bounds).T
        units = [rig.instrument(channel.instrument) for channel in rig.channels]
        return tuple(
            get_model(unit.model).levels(unit, *span)
            for unit, span in zip(units, spans.tolist(), strict=True)
        )
