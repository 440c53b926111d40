"""The ions' motion through a waveform, from the first static trap until the lines have settled."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import erfc

from calibrations.errors import UnstableTrapError
from waveforms.arrays import Array, ComplexArray
from waveforms.model.dynamics import Dynamics
from waveforms.model.floquet import StaticTrap, require_stable, static_trap
from waveforms.model.lanes import LANES, by_batch, lane_zeros
from waveforms.model.layout import Layout, ion_text
from waveforms.model.stepping import MOMENTS, Track
from waveforms.progress import Progress, silent

_BLOCK = 2048
_SHORTEST_SKIP = 4 * _BLOCK
_VOLTS_IN_CACHE = 20_000
_KEPT_BYTES = 150e6
_FADE_PERIODS = 20
# The derivatives at the last edge need a few steps after it.
_LEAST_TAIL = 4


@dataclass(frozen=True, eq=False)
class Block:
    """The steps from `start` to `stop`, with the `states` and the lines' `memory` (batches, ...) before them.

    In a `hold`, the lines are at rest, and the modes give the motion outright.
    """

    start: int
    stop: int
    hold: bool
    states: Array
    memory: Array


class Motion:
    """Channel `samples` (samples, channels), or such for each rig, played to the ions on every rig.

    It keeps the state at the start of each block of steps, so memory stays small. What is the same in an
    `earlier` motion of the same dynamics, length and end levels is taken over. A lost ion raises
    `UnstableTrapError`, unless the motion is `forgiving`: then `culprits` (rigs,) has its number, from 1.
    If it is `tracked` (1 for positions, 2 for derivatives too), it keeps the last tracks for later use.
    The ions start at rest, or with the mode `amplitudes` (rigs, modes).
    """

    def __init__(
        self,
        dynamics: Dynamics,
        samples: Array,
        traps: tuple[Layout, Layout],
        *,
        forgiving: bool = False,
        tracked: int = 0,
        progress: Progress = silent,
        earlier: Motion | None = None,
        amplitudes: ComplexArray | None = None,
    ) -> None:
        self.dynamics, self.model, self.traps = dynamics, dynamics.model, traps
        self.forgiving, self.tracked = forgiving, tracked
        self.samples = np.ascontiguousarray(samples.reshape(-1, *samples.shape[-2:]), dtype=float)
        self._tracks: dict[tuple[int, int], Track] = {}
        if earlier is None:
            self._find_ends()
        else:
            vars(self).update(
                {name: vars(earlier)[name] for name in ("first", "last", "arrival", "fades", "length")}
            )
        self.culprits = np.zeros(dynamics.rigs, int)
        self.lost = ~(self.first.stable & self.last.stable)
        moving = 0 if amplitudes is None else 2 * (self.first.basis @ amplitudes[..., None])[..., 0].real
        states, lines = dynamics.state(self.first.orbit + moving), dynamics.lines
        memory = lane_zeros(*lines.decays.shape[:-1])
        self.blocks: list[Block] = []
        if earlier is not None and not earlier.lost.any():
            unchanged = (self.samples != earlier.samples).any(axis=(0, 2)).argmax() * self.model.substeps
            *self.blocks, resumed = (block for block in earlier.blocks if block.start <= unchanged)
            states[:], memory[:] = resumed.states, resumed.memory
        for start, stop, hold in self._stretches(self.blocks[-1].stop if self.blocks else 0):
            self.blocks.append(block := Block(start, stop, hold, states.copy(), memory.copy()))
            if not (hold and self._skip(block, states, memory)):
                self._follow(block, states, memory)
            progress("Following the ions", stop / self.length)
            if self.lost.any() and not forgiving:
                break
        self.state = dynamics.unpacked(states)
        """(rigs, state, 1 + state): the last state, and its derivatives by the first."""
        self.lost |= ~(np.abs(self.state).max(axis=(1, 2)) < 1e60)
        self.state[self.lost] = 0
        if self.lost.any() and not forgiving:
            ion = ion_text(self.model.ions, traps[0], self.culprits.max() - 1)
            raise UnstableTrapError(f"{ion} is lost: during the waveform it leaves the region that holds it.")

    def moved_to(self, samples: Array) -> Motion:
        """Other samples, as many and with the same first and last."""
        options = {"forgiving": self.forgiving, "tracked": self.tracked, "earlier": self}
        return Motion(self.dynamics, samples, self.traps, **options)  # type: ignore[arg-type]

    def forget_tracks(self) -> None:
        """Free the tracks' memory. They are computed again if they are needed."""
        self._tracks.clear()

    def fading(self, start: int, stop: int) -> Array:
        """How much of the lines' unfinished response is kept in each step.

        A tail that outlasts many secular periods cannot excite an ion, so it is eased out, not followed.
        """
        if not self.fades:
            return np.ones(stop - start)
        late = (np.arange(start, stop) + 0.5 - self.arrival) / (self.length - self.arrival)
        return erfc(np.maximum(late, 0) * 12 - 7) / 2

    def tracks(
        self, start: int, stop: int, detail: int, batch: int = 0, linearised: bool = True
    ) -> Iterator[tuple[int, Track]]:
        """Each block's first step from `start` on, and its track up to `stop`. The last block comes first.

        The `detail` is as `tracked`. Unless it is `linearised`, a track may have only the ions' own paths.
        """
        for block in reversed(self.blocks):
            if block.start < stop and block.stop > start and not block.hold:
                track = self._tracks.get((block.start, batch)) if detail <= self.tracked else None
                if track is None:
                    columns = self.dynamics.columns if linearised else 1
                    track = self.dynamics.track(block.stop - block.start, detail > 1, columns)
                    self._advance(
                        batch, block.start, block.stop, *self._restart(block, batch, columns), track
                    )
                steps = slice(max(start - block.start, 0), stop - block.start)
                yield block.start + steps.start, Track(*(array[steps] for array in track))  # type: ignore[arg-type]

    def states(self, block: Block, steps: list[int]) -> Iterator[tuple[int, Array, Array]]:
        """The first rig's state and volts (lines, moments), at some rising steps of a block."""
        running, done = self._restart(block, 0, self.dynamics.columns), block.start
        for step in steps:
            self._advance(0, done, step, *running, None)
            state = self.dynamics.unpacked(running[0][None], 1)[0]
            yield step, state, self._advance(0, step, done := step + 1, *running, None)[0][0, ..., 0]

    def _restart(self, block: Block, batch: int, columns: int) -> tuple[Array, Array, Array]:
        """A batch's state, memory and RF wave at the start of a block."""
        state = lane_zeros(*block.states.shape[1:-2], columns)
        state[:] = block.states[batch, :, :, :columns]
        return state, block.memory[batch].copy(), self.dynamics.waves(block.start * self.model.step)[batch]

    def _find_ends(self) -> None:
        model, lines, count = self.model, self.dynamics.lines, self.samples.shape[1] * self.model.substeps
        self.first = self._end_trap(0, 0.0, "at the start")
        self.arrival = count + math.ceil(lines.latest / model.step) + _LEAST_TAIL
        ringing = model.settling_time(model.tolerance) - min(model.delays)
        tail = math.ceil(ringing / self.dynamics.errors.speeds.min() / model.step)
        slowest = self.traps[1].lowest_frequency
        if self.first.stable[0]:
            slowest = min(slowest, self.first.frequencies[0].min())
        fade = math.ceil(_FADE_PERIODS * 2 * np.pi / slowest / model.step)
        self.fades, self.length = fade < tail, self.arrival + min(fade, tail)
        self.last = self._end_trap(-1, self.length * model.step, "at the end")

    def _end_trap(self, end: int, time: float, when: str) -> StaticTrap:
        volts = self.dynamics.lines.at_rest(self.samples[:, end])
        trap = static_trap(self.dynamics, volts, self.traps[end], time)
        try:
            if not self.forgiving:
                require_stable(self.model, volts[0], self.traps[end], trap)
        except UnstableTrapError as error:
            raise UnstableTrapError(f"{when}, {error}") from None
        return trap

    def _stretches(self, start: int) -> Iterator[tuple[int, int, bool]]:
        substeps, count = self.model.substeps, self.samples.shape[1]
        edges = np.flatnonzero((self.samples[:, 1:] != self.samples[:, :-1]).any(axis=(0, 2))) + 1
        edges = np.concatenate([[0], edges, [count]]) * substeps
        settling = math.ceil(self.model.memory * substeps / self.dynamics.errors.speeds.min())
        rests = np.column_stack([edges[:-1] + settling + self.arrival - count * substeps, edges[1:]])
        marks = [0, *rests[rests[:, 1] - rests[:, 0] > _SHORTEST_SKIP].ravel().tolist(), self.length]
        # The track of a block must fit the memory even for a long chain of ions.
        per_step = sum(array.nbytes for array in self.dynamics.track(1, True))
        length = min(_BLOCK, int(_KEPT_BYTES / 2 / per_step) + 1)
        for index, (first, last) in enumerate(pairwise(marks)):
            first, hold = max(first, start), bool(index % 2)
            for step in range(first, last, last if hold else length):
                yield step, last if hold else min(step + length, last), hold

    def _follow(self, block: Block, states: Array, memory: Array) -> None:
        dynamics, waves = self.dynamics, self.dynamics.waves(block.start * self.model.step)
        tracks: list[Track | None] = [None] * dynamics.batches
        for batch in range(dynamics.batches if self.tracked and not block.hold else 0):
            tracks[batch] = track = self._tracks[block.start, batch] = dynamics.track(
                block.stop - block.start, self.tracked > 1
            )
            while len(self._tracks) * sum(array.nbytes for array in track) > _KEPT_BYTES:
                del self._tracks[next(iter(self._tracks))]

        def lost(batch: int) -> Array:
            return self._advance(
                batch, block.start, block.stop, states[batch], memory[batch], waves[batch], tracks[batch]
            )[1]

        culprits = np.concatenate(by_batch(lost, dynamics.batches))[: dynamics.rigs].astype(int)
        self.culprits = np.where(self.culprits, self.culprits, culprits)
        self.lost |= culprits > 0

    def _advance(
        self, batch: int, start: int, stop: int, state: Array, memory: Array, wave: Array, track: Track | None
    ) -> tuple[Array, Array]:
        """Move the state, the memory and the wave on.

        Returns the last few steps' volts, and the ion that each lane has lost.
        """
        dynamics, stride, lost = self.dynamics, max(_VOLTS_IN_CACHE // len(memory), 100), np.zeros(LANES)
        room, track = lane_zeros(min(stride, stop - start), len(memory), MOMENTS), track or dynamics.track(0)
        volts = room
        for first in range(start, stop, stride):
            volts = room[: stop - first]
            dynamics.lines.respond(
                batch, self.samples, first, self.fading(first, first + len(volts)), memory, volts
            )
            rest = Track(*(array[first - start :] for array in track))  # type: ignore[arg-type]
            lost = np.where(
                lost, lost, dynamics.advance(batch, state, volts, wave, self.model.step, first, rest)
            )
            if lost.all():
                break
        return volts, lost

    def _skip(self, block: Block, states: Array, memory: Array) -> bool:
        """Cross a hold in the modes of its trap, if it has any."""
        state, step = self.dynamics.unpacked(states), self.model.step
        volts = self.dynamics.lines.at_rest(self.samples[:, block.start // self.model.substeps])
        near = state[:, : state.shape[1] // 2, 0].reshape(len(state), -1, 3)
        before = static_trap(self.dynamics, volts, self.traps[0], block.start * step, near)
        after = static_trap(self.dynamics, volts, self.traps[0], block.stop * step, before.centres)
        if not (before.stable & after.stable | self.lost).all():
            return False
        # The two traps are solved separately, so their modes need not have the same order and signs.
        alike = np.linalg.pinv(after.shapes.mT) @ before.shapes.mT
        turning = before.free_evolution((block.stop - block.start) * step)
        left, _, right = np.linalg.svd(alike)
        state[..., 0] -= before.orbit
        state = 2 * (after.basis @ left @ right @ turning @ before.coordinates).real @ state
        state[..., 0] += after.orbit
        states[:], memory[:] = self.dynamics.packed(state), 0
        return True
