"""The search for the shortest perfect transfer: many coarse starts, of which the best is refined.

An interior-point method with exact derivatives shortens a dozen fixed starts, and keeps each perfect as it
does. The end traps may touch the bounds. If a mode is pinned to a bound throughout, the spline may stay at 16
pieces in place of 64, which is about 5% slower.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from waveforms.arrays import Array, Pair, as_entries
from waveforms.design import arguments
from waveforms.design.fastest.bounds import Bounds, traceless
from waveforms.design.fastest.descent import LocalCoordinates, project, reach, shorten
from waveforms.design.fastest.spline import SplineStage, with_pieces
from waveforms.design.fastest.transfer import Transfer, conditions
from waveforms.design.protocol import Design, confirmed
from waveforms.errors import InputError, RefusedError
from waveforms.progress import Progress, silent
from waveforms.theory.ideal import Trap

_COARSE_PIECES = 16
_FINE_PIECES = 64
_STARTS_PER_DURATION = 6
_CANDIDATES = 12
_FINALISTS = 3
# Beyond this many radians a candidate costs so much that fewer must do.
_CHEAP_PHASE = 25.0
# Durations are counted in radians of the fastest motion that the bounds allow.
_FIRST_PHASE = 1.0
_LAST_PHASE = 400.0
_LADDER_STEP = 1.35
_RADIANS_PER_STEP = 0.4
# The search loses its way among curvatures that dwarf those of the two traps by more than this.
_MAX_STIFFENING = 400.0


def fastest_rotation(
    ratio: float,
    angle: float = math.pi / 2,
    *,
    max_curvature: float,
    min_curvature: float = 0.0,
    linear_bounds: tuple[ArrayLike, ArrayLike] | None = None,
    final_frequencies: Pair | None = None,
    fixed_trace: bool = False,
    progress: Progress = silent,
) -> Design:
    """The shortest perfect transfer found that keeps both eigenvalues of M within the bounds at all times.

    `linear_bounds` = (A, upper) also demands A @ (M11, M12, M22) ≤ upper; with six columns, the last three
    multiply the rates of those entries. If they confine M, the curvatures may be infinite. The two ends may
    touch the bounds. `fixed_trace` keeps M11 + M22 constant. The result is the same on every call.
    """
    start, final = arguments.require_frequencies(ratio, final_frequencies, fixed_trace)
    angle = arguments.require_angle(angle)
    if start == final and abs(math.sin(angle)) < 1e-9:
        raise InputError("The last trap is the first, so there is nothing to do. Change the angle.")
    trace = start[0] ** 2 + start[1] ** 2 if fixed_trace else None
    bounds = Bounds.checked(min_curvature, max_curvature, linear_bounds, trace)
    problem = _Problem.of(Trap(start), Trap(final, angle), bounds)
    best = problem.refined(problem.candidates(progress), progress)
    stage = SplineStage(best.duration, tuple(map(tuple, best.controls.tolist())))
    return confirmed(Design(best.duration, start, final, angle, None, (stage,)))


@dataclass(frozen=True, eq=False)
class _Problem:
    first: Trap
    last: Trap
    bounds: Bounds
    conditions: Array
    centre: Array
    top_frequency: float

    @classmethod
    def of(cls, first: Trap, last: Trap, bounds: Bounds) -> _Problem:
        for trap, which in ((first, "first"), (last, "last")):
            bounds.require_holds(as_entries(trap.curvature), which)
        centre, peak = bounds.centre_and_peak()
        cap = _MAX_STIFFENING * max(*first.frequencies, *last.frequencies) ** 2
        if peak > cap:
            bounds = replace(bounds, lowest=max(bounds.lowest, -cap), highest=min(bounds.highest, cap))
            centre, peak = bounds.centre_and_peak()
        return cls(first, last, bounds, conditions(first, last), centre, math.sqrt(peak))

    def candidates(self, progress: Progress) -> list[Transfer]:
        """Coarse local minima, from the shortest durations at which a start leads to a perfect transfer."""
        found: list[Transfer] = []
        random = np.random.default_rng(0)
        phase, done = _FIRST_PHASE, 0.0
        while done < 1 and phase < _LAST_PHASE:
            if found and phase > 4 * self.top_frequency * min(each.duration for each in found):
                break
            for start in self._starts(phase / self.top_frequency, random):
                progress("Searching for the fastest protocol", min(done, 1.0))
                if done < 1 and (perfect := reach(start, self.bounds)) is not None:
                    found.append(shorten(perfect, self.bounds, 0.1, 0.01))
                    done += min(max(phase / _CHEAP_PHASE, 1.0), 4.0) / _CANDIDATES
            phase *= _LADDER_STEP
        if not found:
            raise RefusedError(
                f"No perfect transfer was found inside the bounds, up to {_LAST_PHASE / (2 * math.pi):.0f} "
                "periods of the fastest motion. Widen the bounds, or give a duration.",
                "no_transfer" if self.bounds.fixed_trace else "no_root",
            )
        return sorted(found, key=lambda each: each.duration)

    def refined(self, candidates: list[Transfer], progress: Progress) -> Transfer:
        """The best few candidates in more pieces, and then the best of those in more still."""
        distinct = candidates[:1] + [b for a, b in pairwise(candidates) if b.duration > 1.002 * a.duration]
        finalists = [each for each in distinct[:_FINALISTS] if each.duration < 1.1 * distinct[0].duration]
        improved = []
        for index, transfer in enumerate(finalists):
            progress("Refining the fastest protocol", index / (len(finalists) + 2))
            improved.append(shorten(self._regridded(transfer, _FINE_PIECES // 2), self.bounds, 0.03, 0.005))
        progress("Refining the fastest protocol", len(finalists) / (len(finalists) + 2))
        best = self._regridded(min(improved, key=lambda each: each.duration), _FINE_PIECES)
        for transfer in (shorten(best, self.bounds, 0.01, 3e-4), best, *distinct):
            accurate = replace(transfer, substeps=8 * transfer.substeps)
            # A mode that is held against a bound leaves no room to take out the last digits.
            if exact := self._projected(accurate, 1e-11) or self._projected(accurate, 5e-7):
                return exact
        raise RefusedError(
            "The search for the fastest protocol stalled. Widen the bounds a little.", "no_root"
        )

    def _starts(self, duration: float, random: np.random.Generator) -> Iterator[Transfer]:
        """Rigid turns either way round, then smooth random paths, each shrunk until it fits the bounds."""
        fraction = np.linspace(0, 1, _COARSE_PIECES + 1)[:, None]
        first, last = as_entries(self.first.curvature), as_entries(self.last.curvature)
        straight, arch = first + fraction * (last - first), np.sin(np.pi * fraction)
        for index in range(_STARTS_PER_DURATION):
            noise = np.sin(np.pi * fraction * np.arange(1, 5)) @ random.normal(size=(4, 3))
            if self.bounds.fixed_trace:
                noise = traceless(noise)
            detour = self.top_frequency**2 * noise * (0.01 if index < 2 else 0.2)
            if index < 2:
                detour += (
                    self._rigid_turn(fraction[:, 0], self.last.angle % math.pi - index * math.pi) - straight
                )
            for size in 0.7 ** np.arange(30):
                path = (
                    straight + math.sqrt(size) * 0.3 * arch * (self.centre - straight) + size * 0.7 * detour
                )
                controls = np.vstack([first, first, path[1:-1], last, last])
                if self.bounds.barrier(controls, duration) < math.inf:
                    yield self._transfer(controls, duration)
                    break

    def _rigid_turn(self, fraction: Array, angle: float) -> Array:
        first, last = np.square(self.first.frequencies), np.square(self.last.frequencies)
        traps = [Trap(tuple(np.sqrt(first + part * (last - first))), part * angle) for part in fraction]
        return as_entries(np.array([trap.curvature for trap in traps]))

    def _transfer(self, controls: Array, duration: float) -> Transfer:
        per_piece = duration * self.top_frequency / (len(controls) - 3)
        return Transfer(
            self.conditions, controls, duration, 2 * max(2, math.ceil(per_piece / _RADIANS_PER_STEP / 2))
        )

    def _regridded(self, transfer: Transfer, pieces: int) -> Transfer:
        """In more pieces, if the small error that their shorter steps reveal can be taken out."""
        finer = self._transfer(with_pieces(transfer.controls, pieces), transfer.duration)
        return self._projected(finer, 1e-9) or transfer

    def _projected(self, transfer: Transfer, tolerance: float) -> Transfer | None:
        return project(transfer, self.bounds, LocalCoordinates.at(transfer, self.bounds, 100.0), tolerance)
