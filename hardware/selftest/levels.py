"""What the plateaus' heights say: clipping, crossed cables, and a gain or offset far from the rig's."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hardware.arrays import Array
from hardware.rig import Line
from hardware.selftest.response_fit import ResponseFit
from hardware.selftest.staircase import BOTTOM, INNER, MARK, TOP, Staircase

# As shares of the swing: an oscilloscope's own errors of level, of linearity alone, and of offset.
TOLERANCE, LINEARITY, OFFSET = 0.015, 0.005, 0.05
# Oscilloscope, probe and amplifier may each be off in gain by a few percent.
GAIN = 0.1
# An oscilloscope's offset is good to about this much (V), and this share of the level that it takes away.
_LEAST_OFFSET, _OFFSET_SHARE = 0.01, 0.02
_SIGMAS = 4.0
_LIKELY_CAUSES = {0.5: "a wrong `load`", 2: "a wrong `load`", 0.1: "a 10× probe", 10: "a 10× probe"}


@dataclass(frozen=True, eq=False)
class Plateaus:
    """Of one `line`. Rounding by the oscilloscope may have moved each by up to `rounding` (V)."""

    test: Staircase
    line: Line
    fit: ResponseFit
    rounding: float

    @cached_property
    def sent(self) -> Array:
        return self.test.levels[:, self.test.rig.channels.index(self.line.channel)]

    @property
    def arrived(self) -> Array:
        return self.fit.levels[1:-1]

    @cached_property
    def transfer(self) -> tuple[float, float]:
        """The gain and the offset (V), from the plateaus that are not in doubt."""
        rows = list(INNER) if self.clipping else np.delete(np.arange(len(self.sent)), MARK)
        gain, offset = np.polyfit(self.sent[rows], self.arrived[rows], 1)
        return float(gain), float(offset)

    @cached_property
    def meant(self) -> Array:
        """What should have arrived, at the measured gain and offset."""
        return self.transfer[0] * self.sent + self.transfer[1]

    @property
    def margin(self) -> float:
        return float(np.ptp(self.meant)) * (TOLERANCE + self.fit.error)

    @cached_property
    def clipping(self) -> list[str]:
        """An outer plateau falls short of the straight line through the two inner ones.

        A line through all of them would hide half of that, and nearly all if both ends clip.
        """
        sent, faults, inner = self.sent, [], list(INNER)
        for outer in (TOP, BOTTOM):
            share = (sent[outer] - sent[inner[0]]) / (sent[inner[1]] - sent[inner[0]])
            weights = np.zeros(len(sent))
            weights[[*inner, outer]] = 1 - share, share, -1
            missing = weights @ self.arrived
            noise = np.sqrt(weights @ self.fit.covariance[1:-1, 1:-1] @ weights)
            allowed = (
                LINEARITY * np.ptp(self.arrived) + _SIGMAS * noise + self.rounding * np.linalg.norm(weights)
            )
            if missing * np.sign(self.arrived[outer] - self.arrived[inner].mean()) > allowed:
                faults.append(
                    f"{self.arrived[outer]:.4g} V in place of {self.arrived[outer] + missing:.4g} V"
                )
        remedy = "Check the amplifier's supply and the oscilloscope's range, or give the line `limits`."
        return [f"It clips, and reaches {' and '.join(faults)}. {remedy}"] * bool(faults)

    @cached_property
    def crossed(self) -> list[str]:
        """Each channel has a mark of its own."""
        if (
            self.clipping
            or self._are_off(np.delete(np.arange(len(self.sent)), MARK))
            or not self._are_off(MARK)
        ):
            return []
        levels, (gain, offset) = self.test.levels, self.transfer
        marks = (levels[MARK] - levels.min(axis=0)) / np.ptp(levels, axis=0)
        found = ((self.arrived[MARK] - offset) / gain - self.sent.min()) / np.ptp(self.sent)
        nearest = int(np.argmin(np.abs(marks - found)))
        other, fits = (
            self.test.rig.channels[nearest],
            abs(marks[nearest] - found) < self.margin / np.ptp(self.meant),
        )
        if other == self.line.channel or not fits:
            return []
        return [f"It seems to carry the signal of {other}, not {self.line.channel}. Check the cables."]

    @property
    def are_unexplained(self) -> bool:
        return not (self.clipping or self.crossed) and self._are_off(slice(None))

    @property
    def unlike_the_rig(self) -> list[str]:
        """A waveform is made for the rig file's gain and offset, whatever the line's own may be."""
        (gain, offset), line, faults = self.transfer, self.line, []
        remedy = "If that is right, correct the rig file and play the test again."
        ratio = gain / line.gain
        if ratio < 0 or abs(np.log(ratio or 1e-9)) > np.log1p(GAIN):
            causes = [
                cause for factor, cause in _LIKELY_CAUSES.items() if abs(abs(ratio) / factor - 1) < 0.05
            ]
            faults.append(
                f"{'It is inverted: its' if ratio < 0 else 'Its'} gain is {gain:.3g}, and the rig's is "
                f"{line.gain:.3g}{''.join(f', as {cause} would make it' for cause in causes)}. {remedy}"
            )
        swing = abs(line.gain) * np.ptp(self.sent)
        allowed = OFFSET * swing + _OFFSET_SHARE * abs(gain * self.sent.mean()) + _LEAST_OFFSET
        if abs(offset - line.offset) > allowed:
            faults.append(f"Its offset is {offset:.3g} V, and the rig's is {line.offset:.3g} V. {remedy}")
        return faults

    def _are_off(self, rows: int | slice | np.ndarray) -> bool:
        return bool(np.max(np.abs(self.arrived - self.meant)[rows]) > self.margin)
