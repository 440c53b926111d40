"""The tuning of one part: what its readings say, and what follows from that."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.files.outputs.tuning_state import Round, TuningState
from waveforms.studies.tuning.belief import Belief
from waveforms.studies.tuning.contradictions import reconciled
from waveforms.studies.tuning.probes import first_kicks, next_kicks
from waveforms.studies.tuning.summaries import Change
from waveforms.studies.tuning.variants import Variants


@dataclass(frozen=True, eq=False)
class PartTuning:
    variants: Variants
    state: TuningState

    @cached_property
    def belief(self) -> Belief:
        state = self.state
        if state.rounds:
            return Belief(state.plan, state.effects, state.trusted)
        unread = np.full((2, 1, len(state.plan.reach)), np.nan)
        return Belief(state.plan, [self.variants.steering.unchanged], unread)

    @cached_property
    def kicks(self) -> ComplexArray:
        """Of the next probes (probes, modes). There are none once nothing more can be gained."""
        belief, steering = self.belief, self.variants.steering
        if not self.state.rounds:
            return first_kicks(self.state.plan, belief.groups)
        return next_kicks(self.state, belief, steering.outcome(belief), steering.movable)

    @cached_property
    def best(self) -> Change:
        return self.variants.best(self.belief)

    def asking(self, number: int, probes: list[Change]) -> PartTuning:
        """With the `probes` of round `number` awaiting their readings."""
        asked, numbers = tuple(probe.effect for probe in probes), (*self.state.numbers, number)
        return self._with(replace(self.state, asked=asked, numbers=numbers), self.belief)

    def told(self, readings: Array) -> tuple[PartTuning, list[str]]:
        """With the `readings` (2, probes, modes) that were awaited, and what is wrong with them."""
        state = self.state
        every = np.concatenate([state.trusted, readings], axis=1)
        after = Belief(state.plan, [*state.effects, *state.asked], every)
        belief, fault = reconciled(self.belief if state.rounds else None, after, len(state.asked))
        found = (fault, *_unusable(readings[0], after.groups))
        faults = [f"round {state.numbers[-1]}: {fault}" for fault in found if fault]
        state = replace(
            state,
            rounds=(*state.rounds, Round(state.asked, *readings)),
            trusted=belief.readings,
            asked=(),
            warnings=(*state.warnings, *faults),
        )
        return self._with(state, belief), faults

    def _with(self, state: TuningState, belief: Belief) -> PartTuning:
        """A belief that has been fitted is not fitted again."""
        tuning = replace(self, state=state)
        vars(tuning)["belief"] = belief
        return tuning


def _unusable(quanta: Array, groups: Array) -> list[str]:
    if np.isnan(quanta).all():
        return ["no mode was measured."]
    return [
        f"modes {', '.join(map(str, modes + 1))} are too close in frequency to be told apart, "
        "so only their sum counts. Measure all of them after a probe, or none."
        for modes in map(np.flatnonzero, groups)
        if (np.isnan(quanta[:, modes]).any(axis=1) & np.isfinite(quanta[:, modes]).any(axis=1)).any()
    ]
