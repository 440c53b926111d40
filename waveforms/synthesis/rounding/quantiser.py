"""The DAC levels of a whole program, and the codes of its static traps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hardware.playlist import Playlist
from waveforms.arrays import Array
from waveforms.model.layout import Layout
from waveforms.model.repetition import same_arrangement
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.planning.sampling import SampledMove
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.synthesis.rounding.end_codes import nearest_end_codes
from waveforms.synthesis.rounding.swing import missing_swing, with_ripple


@dataclass(frozen=True, eq=False)
class Quantiser:
    """What is fixed before refining: the `limits` for codes, and each move's `ends` (2, channels).

    `swing` (channels,) is the ripple, in V, that the first move must have on channels that barely move.
    """

    model: TrapModel
    moves: Sequence[SampledMove]
    dac: DacLevels
    limits: Limits
    ends: tuple[Array, ...]
    swing: Array

    @classmethod
    def around(
        cls, model: TrapModel, moves: Sequence[SampledMove], waveforms: Sequence[Array], headroom: float
    ) -> Quantiser:
        """A quantiser with the finest levels that cover the `waveforms`, and `headroom` times their span
        either side.

        A trap that comes twice gets the same codes, so that no part begins with a step.
        """
        swing = missing_swing(model, moves, waveforms)
        waveforms = [with_ripple(waveform, swing) for waveform in waveforms]
        low = np.min([waveform.min(axis=0) for waveform in waveforms], axis=0)
        high = np.max([waveform.max(axis=0) for waveform in waveforms], axis=0)
        gains = model.channel_gains
        spare = headroom * np.maximum(high - low, np.max((high - low) * gains) / gains / 10)
        dac = DacLevels(model.levels(low - spare, high + spare))
        limits = dac.code_limits(Limits.of(model.wiring, model.period))
        known: list[tuple[Layout, Array]] = []

        def codes(trap: Layout, volts: Array) -> Array:
            for other, found in known:
                if trap.is_like(other):
                    return found
            known.append((trap, nearest_end_codes(model, dac.exact_codes(volts), dac.steps, limits, trap)))
            return known[-1][1]

        ends: list[Array] = []
        for move in moves:
            first = ends[-1][1] if ends else codes(move.trajectory.moves[0].start, move.wanted[0])
            ends.append(np.array([first, codes(move.trajectory.moves[-1].end, move.wanted[-1])]))
        return cls(model, moves, dac, limits, tuple(ends), swing)

    def rippled(self, index: int, samples: Array) -> Array:
        """The `samples` of a move, with any ripple that it must have."""
        first = next((k for k, move in enumerate(self.moves) if not move.is_hold), 0)
        return with_ripple(samples, self.swing * (index == first))

    def playlist(self, codes: Sequence[Array]) -> Playlist:
        """The playlist of each move's codes (samples, channels), with the rests between them."""
        parts: list[list[Array]] = [[] for _ in range(self.moves[-1].part + 1)]
        for move, move_codes in zip(self.moves, codes, strict=True):
            parts[move.part].append(
                np.pad(move_codes.astype(np.int32), ((move.rest_before, move.rest_after), (0, 0)), "edge")
            )
        rig, ions = self.model.rig, self.model.ions
        first, last = self.moves[0].trajectory.moves[0].start, self.moves[-1].trajectory.moves[-1].end
        repeats = np.array_equal(codes[0][0], codes[-1][-1]) and same_arrangement(
            ions, first.positions(ions), last.positions(ions)
        )
        return Playlist(
            rig.sample_rate, rig.channels, tuple(self.dac.levels), tuple(map(np.concatenate, parts)), repeats
        )
