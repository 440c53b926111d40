"""The check of a probe on rigs that the readings so far allow, beside that on the rig as described."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import RefusedError
from waveforms.model.ensemble import lost_rigs
from waveforms.studies.tuning.kicks import Kicker
from waveforms.verdict.assessment import trusted_radius
from waveforms.verdict.survey import Survey, survey

# If the untuned waveform already uses this share of the calibration's range, any kick would leave that range.
_NEAR_THE_EDGE = 0.9


@dataclass(frozen=True, eq=False)
class AllowedRigs:
    """Each row of `factors` (rigs, deviations) multiplies the kicker's deviations.

    A changed move must not fail on a rig where the base passes. The lab has played the base and kept its
    ions, so a rig on which the base fails is not the lab's.
    """

    kicker: Kicker
    factors: Array

    @cached_property
    def kept(self) -> Array:
        """The rows on which the base keeps its ions."""
        played = self.kicker.ensemble(self.kicker.part.move).play(self.kicker.deviations, self.factors)
        return self.factors[~lost_rigs(played)]

    def check(self, samples: Array) -> None:
        """Raises `RefusedError` if the move with these `samples` loses, repels or swings an ion too far."""
        if not len(self.kept):
            return
        part, where = self.kicker.part, f"of {len(self.kept)} rigs that the readings allow"
        played = self.kicker.ensemble(samples).play(self.kicker.deviations, self.kept)
        if lost := int(lost_rigs(played).sum()):
            raise RefusedError(f"it loses an ion on {lost} {where}.", "unstable")
        calibration = self.kicker.experiment.calibration
        radius = math.inf if calibration.potentials else trusted_radius(calibration)
        # The rig that is left with the most quanta swings the ions furthest.
        for rig in self.kept[np.argsort(-played.gains.sum(axis=1))]:
            found = self._survey(samples, rig)
            repels, strays = part.confining and bool(found.repulsive), found.excursion > radius
            if not (repels or strays):
                return
            base = self._survey(part.move, rig)
            if repels and not base.repulsive:
                raise RefusedError(f"it repels an ion on one {where}.", "repulsive")
            if strays and base.excursion < _NEAR_THE_EDGE * radius:
                raise RefusedError(
                    f"on one {where}, an ion gets {found.excursion * 1e6:.3g} µm from the RF null, beyond "
                    f"the {radius * 1e6:.3g} µm where the calibration holds.",
                    "beyond_calibration",
                )

    def _survey(self, samples: Array, rig: Array) -> Survey:
        return survey([self.kicker.ensemble(samples).play(self.kicker.deviations, rig[None], tracked=2)])
