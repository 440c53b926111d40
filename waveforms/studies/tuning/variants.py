"""Probes and tuned waveforms: the base program with a few codes changed, checked like any other."""

from __future__ import annotations

import cmath
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.caching import cached_with_first
from waveforms.errors import InputError, RefusedError
from waveforms.files.outputs.tuning_state import Effect, KickPlan
from waveforms.model.scoring import Transfer
from waveforms.model.target import Target
from waveforms.program import Program
from waveforms.studies.part_forecasts import PartForecast
from waveforms.studies.tuning.allowed_rigs import AllowedRigs
from waveforms.studies.tuning.belief import Belief
from waveforms.studies.tuning.kicks import Kicker
from waveforms.studies.tuning.steering import Inferring, Pushing
from waveforms.studies.tuning.summaries import Change, checked_variant, tuned_forecast
from waveforms.synthesis.adjustment import FinishedPart
from waveforms.synthesis.planning.protocol import model_of, untimed_parts
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.verdict import refusals

# A change that fails a check is tried again, scaled by these factors.
_SHARES = (1.0, 0.5, 0.2, 0.05)
_GOAL = 1e-5


@dataclass(frozen=True, eq=False)
class Variants:
    """Of part number `index` (from 0) of the `base`. All have its DAC levels, and the same length."""

    base: Program
    index: int
    plan: KickPlan

    @classmethod
    def planned(cls, base: Program, index: int) -> Variants:
        causes = base.summary["part_forecasts"][index].get("expected_causes")
        if causes is None:
            raise RefusedError(
                f"{base.experiment.origin}: the waveform barely holds the ions, so it has no forecast "
                "to tune from. Lengthen the duration.",
                "unstable",
            )
        return cls(base, index, _kicker(base, index).plan(causes))

    @cached_property
    def steering(self) -> Pushing:
        plan = self.plan
        kicker = _kicker(self.base, self.index).placed(plan.last, plan.extra, plan.inferring)
        goal = min(_GOAL, self.base.experiment.error_limit / 10)
        return (Inferring if plan.inferring else Pushing)(kicker, plan, goal)

    @cached_property
    def frequencies(self) -> list[float]:
        last = self.steering.kicker.part.nominal.transfer.motion.last
        return (np.sort(last.frequencies[0]) / (2 * math.pi)).tolist()

    def best(self, belief: Belief) -> Change:
        """The base stays if the readings promise no gain."""
        tuned = self.probe(belief, self.steering.unchanged.kick)
        left = (np.abs(belief.displacements(self.steering.unchanged)) ** 2).sum(axis=1).mean()
        if left + belief.floors.sum() >= tuned.forecast["expected_quanta"]:
            return tuned
        return self._made(belief, self.steering.unchanged.kick, 0.0)

    def probe(self, belief: Belief, kick: ComplexArray) -> Change:
        """The best waveform with a further `kick` (modes,), or as much of that as passes every check."""
        for share in _SHARES:
            try:
                return self._made(belief, kick, share)
            except refusals.CAUSES as error:
                refusal = refusals.as_refusal(error, self.base.experiment)
        raise RefusedError(
            f"{self.base.experiment.origin}: no kick passes the checks: {refusal}\n"
            "Give it more room: widen the limits, lengthen the duration, or raise the `error_limit`.",
            refusal.reason,
        )

    def _made(self, belief: Belief, kick: ComplexArray, share: float) -> Change:
        steering, playlist = self.steering, self.base.playlist
        kicker, part, parts = steering.kicker, steering.kicker.part, list(playlist.parts)
        added, scatter = np.zeros_like(part.move), np.zeros(len(kick))
        if share and (kick.any() or belief.measured.any()):
            parts[self.index], kick, scatter = steering.codes(belief, kick, share)
            added = kicker.volts(kick) if kick.any() else added
            scatter = scatter + self._nonlinearity
        else:
            parts[self.index] = np.pad(parts[self.index], ((0, self.plan.extra), (0, 0)), "edge")
        playlist = replace(playlist, parts=tuple(parts))
        volts = playlist.volts(self.index)[: len(part.move)]
        unkicked = part.nominal.moved_to(volts - added)
        aim = unkicked.transfer.score.displacements
        score = Transfer(unkicked.transfer.motion, replace(part.trajectory.target, displacements=aim)).score
        program = checked_variant(self.base, part.model, playlist, self._targets, {self.index: score})
        rigs = _allowed_rigs(belief, steering)
        rigs.check(volts)
        effect = replace(steering.effect(volts, kick + kicker.kick_of(unkicked)), scatter=scatter)
        left, forecast = np.abs(belief.displacements(effect)) ** 2 + effect.scatter, self._untuned
        if belief.measured.any() or not np.array_equal(program.volts, self.base.volts):
            forecast = tuned_forecast(forecast, belief, left)
        tuning = {
            "untuned_quanta": self._untuned["expected_quanta"],
            "checked_rigs": len(rigs.kept),
            "modes": self._modes(effect, belief, left),
        }
        return Change(self.index, program, score, effect, forecast, tuning, self._notes(belief, left, share))

    @property
    def _untuned(self) -> PartForecast:
        return self.base.summary["part_forecasts"][self.index]

    @cached_property
    def _nonlinearity(self) -> float:
        """The quanta by which it makes a mode differ from one variant to the next."""
        share = min(self.plan.last / len(self.steering.kicker.part.move), 1) or 1
        quanta = self._untuned["expected_causes"].get("nonlinearity", 0)
        return float(share * quanta / len(self.frequencies))

    @cached_property
    def _targets(self) -> list[Target]:
        return [
            design.target for design in untimed_parts(self.base.experiment, self.steering.kicker.part.model)
        ]

    def _modes(self, effect: Effect, belief: Belief, left: Array) -> list[dict[str, Any]]:
        modes = zip(
            self.frequencies, effect.kick, left.mean(axis=0) + belief.floors, belief.measured, strict=True
        )
        return [
            {
                "frequency_hz": frequency,
                "kick": float(abs(kick)),
                "phase": f"{math.degrees(cmath.phase(kick)):.6f} deg",
                "expected_quanta": float(quanta),
                "measured": bool(measured),
            }
            for frequency, kick, quanta, measured in modes
        ]

    def _notes(self, belief: Belief, left: Array, share: float) -> list[str]:
        stuck = np.flatnonzero(~self.steering.movable & belief.measured & (left.mean(axis=0) > 0.01))
        notes = [f"only {share:.0%} of the wanted change passes the checks."] * (0 < share < 1)
        for mode in stuck:
            notes.append(f"mode {mode + 1} is excited, and the channels cannot kick it. Try `robust`.")
        return [f"in part {self.index + 1}, " * (len(self.base.parts) > 1) + note for note in notes]


@cached_with_first
def _allowed_rigs(belief: Belief, steering: Pushing) -> AllowedRigs:
    return AllowedRigs(steering.kicker, steering.allowed_rigs(belief))


def _kicker(base: Program, index: int) -> Kicker:
    experiment = base.experiment
    model = model_of(experiment)
    trajectory = untimed_parts(experiment, model)[index]
    if all(segment.held for segment in trajectory.moves):
        raise InputError(
            f"{experiment.origin}: part {index + 1} only holds the trap. Choose a `part` that moves."
        )
    confining = experiment.repulsive != "allow" and not base.summary["repulsive_segments"]
    dac = DacLevels(base.playlist.levels)
    return Kicker(experiment, FinishedPart(model, trajectory, base.parts[index], dac, confining))
