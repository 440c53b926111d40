"""Pre-compensation: channel samples that make the wanted voltages arrive through the lines' filters.

An exact inverse would need infinite voltages, since the design's slope jumps at its ends. So every line is
given the same, slightly smoothed, response. Lines that answer alike make no field at the ion.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import fft

from waveforms.arrays import Array
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.metric import Effects
from waveforms.synthesis.planning.sampling import SampledMove, with_ends

ARRIVED = 0.1
"""The share of the swing that an electrode may still lack when the samples end."""

_AS_GOOD = 5
_SMOOTHINGS = 10.0 ** np.arange(-3, 4)
_AT_REST = 1e-3
_FELT = 1e-3
# A frequency that the filters cut by more than this is not restored.
_MOST_BOOST = 100.0


@dataclass(frozen=True, eq=False)
class Compensated:
    """`samples` (samples, channels), which bring the wanted voltages to the electrodes `lead` samples late.

    `unsettled` (lines,) is how far each electrode still is from its last voltage when the samples end, and
    `mismatch` the worst miss on the way, both as shares of the largest swing. `pressed` says that the voltage
    or slew limits cut into the compensation.
    """

    samples: Array
    lead: int
    unsettled: Array
    mismatch: float
    pressed: bool


def compensate(
    model: TrapModel,
    wanted: Array,
    effects: Effects,
    limits: Limits,
    fastest_mode: float,
    allowance: int,
    error_of: Callable[[Array], float] | None = None,
) -> Compensated:
    """The least smoothing of `wanted` (samples, channels) that fits the limits and `allowance` more samples.

    If none fits, the one that comes nearest. `fastest_mode` is in rad/s. Smoothing a moving well also excites
    it less or more, so with `error_of` the samples are judged by that.
    """
    lines = _Lines(model, wanted, allowance)
    attempts = []
    for smoothing in _SMOOTHINGS[: None if error_of else -2]:
        samples, lead, needed = lines.inverse(smoothing * (2 * np.pi * lines.frequencies / fastest_mode) ** 4)
        eased = effects.later(lead).pressed(samples, limits)
        eased[[0, -1]] = samples[[0, -1]]
        pressed = limits.pressed(eased)
        attempts.append(lines.judged(pressed, lead, lines.felt(pressed - samples, effects.later(lead))))
        if needed <= allowance and not attempts[-1].pressed and not error_of:
            return attempts[-1]
    if not error_of:
        return min(attempts, key=lambda attempt: attempt.mismatch)
    plain = np.pad(wanted, ((0, min(allowance, model.memory // 3)), (0, 0)), "edge")
    attempts.append(lines.judged(limits.pressed(plain), 0, False))
    attempts = [attempt for attempt in attempts if attempt.unsettled.max() < ARRIVED] or attempts
    errors = [error_of(attempt.samples) for attempt in attempts]
    return next(
        attempt for attempt, error in zip(attempts, errors, strict=True) if error <= _AS_GOOD * min(errors)
    )


def smoothed(
    model: TrapModel, move: SampledMove, limits: Limits, width: int, tail: int, sharpness: float
) -> Compensated:
    """The design averaged over `width` more samples, and followed by `tail` samples at rest.

    The filters are undone in the share `sharpness`. For the rest, each line is given their mean response.
    """
    window = np.hanning(width + 3)[1:-1] ** 1.5
    steps = np.apply_along_axis(np.convolve, 0, np.diff(move.wanted, axis=0), window / window.sum())
    wanted = move.wanted[0] + np.pad(steps, ((1, tail), (0, 0))).cumsum(axis=0)
    lines = _Lines(model, wanted, 0)
    samples = with_ends(lines.equalised(sharpness), *move.wanted[[0, -1]])
    if limits.holds(samples):
        return lines.judged(samples, 0, False, width // 2)
    effects = Effects.of(model, move, move.trajectory.target.start.lowest_frequency).later(width // 2)
    eased = effects.pressed(samples, limits)
    eased[[0, -1]] = samples[[0, -1]]
    eased = limits.pressed(eased)
    return lines.judged(eased, 0, lines.felt(eased - samples, effects), width // 2)


def undone(model: TrapModel, wanted: Array) -> Array:
    """The samples that make the `wanted` (samples, channels) arrive, if it is smooth and ends at rest."""
    return _Lines(model, wanted, 0).equalised(1.0)


class _Lines:
    """Filters a waveform by way of its steps, which unlike its levels start and end at 0."""

    def __init__(self, model: TrapModel, wanted: Array, allowance: int) -> None:
        self.wanted, self.allowance, self.gains = wanted, allowance, model.wiring.gains
        self.margin, self.period = 4 * allowance + 16, model.period
        self.size = fft.next_fast_len(len(wanted) + 2 * self.margin + min(model.memory, 1 << 16), True)
        self.frequencies = fft.rfftfreq(self.size, model.period)
        self.responses = np.column_stack(
            [
                line_filter.response(self.frequencies)
                * np.exp(-2j * np.pi * self.frequencies * (delay - min(model.delays)))
                for line_filter, delay in model.responses
            ]
        )
        self.swing = max(float(np.ptp(wanted @ self.gains.T, axis=0).max()), 1e-12)

    def inverse(self, penalty: Array) -> tuple[Array, int, int]:
        """Samples cut to the allowance, how many lead the design, and how many more it really needs."""
        shares = self.gains**2 / (self.gains**2).sum(axis=0)
        power = np.maximum(np.abs(self.responses) ** 2 @ shares, 1e-200)
        smoothing = 1 / (1 + penalty * (1 / power).mean(axis=1))
        inverse = smoothing[:, None] * (self.responses.conj() @ shares) / power
        # Holding each sample is a filter too.
        inverse /= np.sinc(self.frequencies * self.period)[:, None]
        samples = self._filtered(self.wanted, inverse, self.margin)[: len(self.wanted) + 2 * self.margin]
        entering = samples @ self.gains.T
        arriving = self._filtered(entering, self.responses, 0)[: len(samples)]
        first, last = self.wanted[[0, -1]] @ self.gains.T
        moving = np.abs(entering - first).max(axis=1) > _AT_REST * self.swing
        unfinished = (
            np.maximum(np.abs(entering - last), np.abs(arriving - last)).max(axis=1) > _AT_REST * self.swing
        )
        lead = max(self.margin - int(moving.argmax()), 0) if moving.any() else 0
        tail = max(self.margin - int(unfinished[::-1].argmax()), 0) if unfinished.any() else 0
        needed = lead + tail
        if needed > self.allowance:
            lead = min(lead, self.allowance * lead // needed + 1, self.allowance)
            tail = self.allowance - lead
        cut = samples[self.margin - lead : self.margin + len(self.wanted) + tail].copy()
        cut[[0, -1]] = self.wanted[[0, -1]]
        return cut, lead, needed

    def equalised(self, sharpness: float) -> Array:
        """Samples that give all lines the same response.

        They are as many as the wanted ones, whose ends must rest for long enough.
        """
        shares = self.gains**2 / (self.gains**2).sum(axis=0)
        held = sharpness / np.sinc(self.frequencies * self.period) + (1 - sharpness) * self.responses.mean(
            axis=1
        )
        inverse = (
            held[:, None]
            * (self.responses.conj() @ shares)
            / np.maximum(np.abs(self.responses) ** 2 @ shares, 1e-200)
        )
        # All lines roll off together, so that their fields still cancel.
        inverse /= 1 + (np.minimum(np.abs(inverse).mean(axis=1, keepdims=True) / _MOST_BOOST, 1e30)) ** 4
        return self._filtered(self.wanted, inverse, self.margin)[self.margin :][: len(self.wanted)]

    def judged(self, samples: Array, lead: int, pressed: bool, delay: int = 0) -> Compensated:
        """The wanted voltages are meant to come `lead` samples late, and lag the design by `delay` more."""
        arriving = self._filtered(samples @ self.gains.T, self.responses, 0)[: len(samples)]
        wanted = np.pad(self.wanted, ((lead, len(samples) - len(self.wanted) - lead), (0, 0)), mode="edge")
        miss = np.abs(arriving - wanted @ self.gains.T) / self.swing
        return Compensated(samples, lead + delay, miss[-1], float(miss.max()), pressed)

    @staticmethod
    def felt(change: Array, effects: Effects) -> bool:
        """Whether a change of the samples does anything at the wells."""
        changed = np.flatnonzero(change.any(axis=1))
        return bool(len(changed)) and effects.size(change[changed], changed).max() > _FELT

    def _filtered(self, volts: Array, response: Array, late: int) -> Array:
        steps = np.pad(np.diff(volts, axis=0), ((late + 1, 0), (0, 0)))
        return volts[0] + np.cumsum(
            fft.irfft(fft.rfft(steps, self.size, axis=0) * response, self.size, axis=0), axis=0
        )
