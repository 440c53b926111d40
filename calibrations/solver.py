"""The one solver from terms of the potential to channel voltages inside their limits.

A term is a derivative of the potential at a point, and so is affine in the voltages. Terms that must be met
exactly leave the voltages v = start + spare @ y. Among those, the solver finds the least

    |y|² + Σ ((term − wanted) / tolerance)²

within the limits. So where the electrodes cannot make every term, those with the widest tolerance give way.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from calibrations.arrays import Array
from calibrations.bounded import fit_levels, nearest_inside, range_refusal
from calibrations.errors import LimitError
from calibrations.inversion import usable_voltages
from calibrations.slew import fit_slew
from calibrations.wiring import Wiring, half_width


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms to be made at each of n moments.

    The `rows` (n, terms, channels + 1) are per volt, and last the value at 0 V.

    Missing its `wanted` value (n, terms) by its `tolerances` (terms,) costs as much as driving a channel to
    its limit.
    """

    rows: Array
    wanted: Array
    tolerances: Array

    @classmethod
    def joined(cls, parts: Sequence[Terms]) -> Terms:
        """A part that does not change may have one moment only."""
        count = max(len(array) for part in parts for array in (part.rows, part.wanted))

        def stacked(arrays: list[Array]) -> Array:
            return np.concatenate([np.broadcast_to(one, (count, *one.shape[1:])) for one in arrays], axis=1)

        return cls(
            stacked([part.rows for part in parts]),
            stacked([part.wanted for part in parts]),
            np.concatenate([part.tolerances for part in parts]),
        )

    def made(self, volts: Array) -> Array:
        """The terms (n, terms) at the channel voltages `volts` (n, channels)."""
        return (self.rows[..., :-1] @ volts[..., None])[..., 0] + self.rows[..., -1]

    def misses(self, volts: Array) -> Array:
        """How far each term is missed, in units of its tolerance."""
        return (self.made(volts) - self.wanted) / self.tolerances


@dataclass(frozen=True, eq=False)
class Solver:
    """Finds the best of the voltages `start` (..., channels) + `spare` (channels, k) @ y."""

    wiring: Wiring
    start: Array
    spare: Array

    @classmethod
    def of(cls, wiring: Wiring, span: Array | None) -> Solver:
        """A solver with no exact terms, whose y is in shares of the ranges.

        The electrodes keep within any `span`.
        """
        usable, (low, high) = usable_voltages(wiring, span), wiring.channel_bounds
        half = half_width(low, high).clip(min=1e-6)
        spare = half[:, None] * np.linalg.qr(usable.basis / half[:, None])[0]
        # A range that barely includes 0 V would keep its channel at a limit.
        idle = np.clip(usable.origin, low + half / 2, high - half / 2)
        return cls(wiring, usable.origin + spare @ (spare.T @ ((idle - usable.origin) / half**2)), spare)

    def shifted(self, volts: Array) -> Solver:
        """The same solver, starting from voltages that are higher by `volts` (..., channels)."""
        return replace(self, start=self.start + volts)

    def shares(self, volts: Array) -> Array:
        """How far `volts` (..., channels) are from the start, in halves of each channel's range."""
        return (volts - self.start) / half_width(*self.wiring.channel_bounds).clip(min=1e-6)

    def unbounded(self, terms: Terms | None = None) -> Array:
        """The voltages (n, channels), whatever the limits."""
        if terms is None:
            return self.start.copy()
        slopes = terms.rows[..., :-1] @ self.spare / terms.tolerances[:, None]
        misses = terms.misses(self.start)
        forces = np.linalg.solve(slopes @ slopes.mT + np.eye(slopes.shape[1]), misses[..., None])
        return self.start - (slopes.mT @ forces)[..., 0] @ self.spare.T

    def solve(self, terms: Terms | None = None, *, time: Array | None = None, margin: float = 0.0) -> Array:
        """The best voltages within the limits.

        If there are only exact terms, they also keep the slew limits at the `time` (n,).

        The share `margin` of each limit is left unused where that is possible. Raises `LimitError` only if no
        voltages inside the full limits make the exact terms.
        """
        for share in (margin, margin / 4) if margin else ():
            with suppress(LimitError):
                return self._bounded(terms, self.wiring.tightened(share), time)
        return self._bounded(terms, self.wiring, time)

    def with_floors(self, terms: Terms, floors: Terms, margin: float = 0.0) -> Terms:
        """The `terms` joined with the `floors`, for one moment.

        A floor may exceed its wanted value at no cost.

        So each is raised to what the best voltages within the limits make of it, if that is more.
        """
        volts, freedom, count = self.unbounded(terms)[0], self._freedom(terms, 0), len(floors.tolerances)
        # Each floor becomes one more bound. A slack variable may violate it, at the cost of its square.
        rises = floors.rows[0, :, :-1] @ freedom / floors.tolerances[:, None]
        freedom = np.block([[freedom, np.zeros((len(volts), count))], [rises, np.eye(count)]])
        low, high = self.wiring.tightened(margin).channel_bounds
        point = np.append(volts, floors.misses(volts))
        low, high = np.append(low, np.zeros(count)), np.append(high, np.full(count, np.inf))
        if ((point < low) | (point > high)).any() and (
            inside := nearest_inside(point, freedom, low, high)
        ) is not None:
            volts = inside[: len(volts)]
        return Terms.joined([terms, replace(floors, wanted=np.maximum(floors.wanted, floors.made(volts)))])

    def _freedom(self, terms: Terms, moment: int) -> Array:
        """Directions (channels, k) in which the cost grows as the square of the distance from its least."""
        slopes = terms.rows[moment % len(terms.rows), :, :-1] @ self.spare / terms.tolerances[:, None]
        triangle = np.linalg.qr(np.vstack([slopes, np.eye(slopes.shape[1])]), "r")
        return np.linalg.solve(np.transpose(triangle), self.spare.T).T

    def _bounded(self, terms: Terms | None, wiring: Wiring, time: Array | None) -> Array:
        volts, (low, high) = self.unbounded(terms), wiring.channel_bounds
        samples = volts.reshape(-1, volts.shape[-1])
        if np.any(low > high):
            channel = wiring.channels[int((low - high).argmax())]
            raise LimitError(f"no voltage on channel {channel} suits its range and all its lines' limits.")
        if terms is None:
            if (stuck := fit_levels(samples, self.spare, low, high)) is not None:
                raise range_refusal(samples, self.spare, wiring, time, stuck)
            if time is not None:
                fit_slew(samples, self.spare, wiring, time)
            return samples.reshape(volts.shape)
        for moment in np.flatnonzero(((samples < low) | (samples > high)).any(axis=1)).tolist():
            freedom = self._freedom(terms, moment)
            if (inside := nearest_inside(samples[moment], freedom, low, high)) is None:
                raise range_refusal(samples[moment : moment + 1], self.spare, wiring, None, 0)
            samples[moment] = inside
        return samples
