"""The exact response of the lines to held samples, as a polynomial in each time step.

A filter's step response is 1 + Re Σ residue × exp(pole × t). The polynomial is the nearest one in each step,
so that an edge or a fast transient inside a step costs no accuracy.
"""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hardware.filters import Filter
from waveforms.arrays import Array, ComplexArray
from waveforms.model.deviations import RigErrors
from waveforms.model.lanes import LANES, kernel, lanes, to_lanes
from waveforms.model.stepping import MOMENTS
from waveforms.model.trap_model import TrapModel

# These matrices take the moments ∫ τⁿ f dτ over a step to the Legendre coefficients of f, and to the
# integrals of f against the four cubic Lagrange polynomials on the steps −1, 0, 1 and 2.
_LEGENDRE = np.array([[1, 0, 0, 0], [-1, 2, 0, 0], [1, -6, 6, 0], [-1, 12, -30, 20]]).T * [1, 3, 5, 7]
_LAGRANGE = np.linalg.inv(np.vander([-1, 0, 1, 2], increasing=True))


class _Tables(NamedTuple):
    """The lines' responses for one batch of lanes.

    A last axis of 2 before the lanes has the real and the imaginary part.

    A line is `in_step` if its delay is the same whole number of steps in all lanes.
    """

    channels: NDArray[np.int64]
    in_step: NDArray[np.bool_]
    gains: Array
    offsets: Array
    delays: Array
    decays: Array
    shapes: Array
    edge_shape: Array
    edge_left: Array


class Lines:
    """The lines of some rigs. A line's *memory* (lines, poles, 2, 8) is what is left of its earlier edges.

    Time starts `head_start` (s) before the samples, so that no line is early.
    """

    def __init__(self, model: TrapModel, errors: RigErrors) -> None:
        self.model, self.errors, lines = model, errors, model.rig.lines
        delays = np.array([model.rig.delay(line) for line in lines]) + errors.delay
        self.head_start = -min(0.0, delays.min())
        self.latest = delays.max() + self.head_start
        whole, self._edge = np.divmod(np.round((delays + self.head_start) / model.step, 9), 1)
        self.channels = np.array([model.rig.channels.index(line.channel) for line in lines])
        self.gains = np.array([line.gain for line in lines]) * (1 + errors.gain)
        self.offsets = np.array([line.offset for line in lines]) + errors.offset
        self.delays = to_lanes(whole)
        fractions = [_partial_fractions(line.filter) for line in lines]
        # The constant part of the response is a first pole, at zero.
        poles, self._residues = np.zeros(
            (2, len(lines), 1 + max(len(line_poles) for line_poles, _ in fractions)), complex
        )
        self._residues[:, 0] = 1
        for line, (roots, residues) in enumerate(fractions):
            poles[line, 1 : 1 + len(roots)], self._residues[line, 1 : 1 + len(roots)] = roots, residues
        self._rates = (poles * model.step * errors.speeds[..., None]).astype(complex)
        self._whole_step = _integrals(self._rates, np.zeros(1))
        after_edge = _integrals(self._rates, self._edge[..., None])
        self._edge_step = np.einsum("lp,rlpn->rln", self._residues, after_edge).real
        self._edge_left = self._residues * np.exp(self._rates * (1 - self._edge[..., None]))
        self.decays = _complex_lanes(np.exp(self._rates))
        packed = (
            np.ptp(self.delays, axis=-1) == 0,
            *(to_lanes(self.gains), to_lanes(self.offsets), self.delays, self.decays),
            _complex_lanes(self._whole_step @ _LEGENDRE),
            to_lanes(self._edge_step @ _LEGENDRE),
            _complex_lanes(self._edge_left),
        )
        self._tables = [_Tables(self.channels, *tables) for tables in zip(*packed, strict=True)]

    def at_rest(self, levels: Array) -> Array:
        """The electrodes' voltages (rigs, lines), settled at the channel voltages (rigs or 1, channels)."""
        return self.gains * levels[:, self.channels] + self.offsets

    def respond(
        self, batch: int, samples: Array, start: int, fading: Array, memory: Array, volts: Array
    ) -> None:
        """Write the `volts` (steps, lines, moments, 8) from step `start` on, and move the `memory` on.

        `samples` are (rigs or 1, samples, channels), and `fading` (steps,) is the share of the memory to
        keep.
        """
        rigs = np.minimum(batch * LANES + np.arange(LANES), len(samples) - 1)
        late = int(self.delays[batch].max()) + 1
        playing = np.clip(
            np.arange(start - late, start + len(volts)) // self.model.substeps, 0, samples.shape[1] - 1
        )
        _respond(samples, rigs, playing, self._tables[batch], fading, memory, volts)

    @cached_property
    def edge_weights(self) -> tuple[Array, Array]:
        """`near` and `far` of `adjoint.Edges`, by batch. The integrand is taken as cubic between steps."""
        decays, whole_step = np.exp(self._rates), self._whole_step @ _LAGRANGE
        near, far = self._edge_step @ _LAGRANGE, np.zeros_like(decays)
        for k in range(4):
            near[..., k] += (self._edge_left * far).real.sum(axis=-1)
            far = far * decays + whole_step[..., k]
        return to_lanes(self.gains[..., None] * near), _complex_lanes(
            self.gains[..., None] * self._edge_left * far
        )


@kernel
def _respond(
    samples: Array,
    rigs: NDArray[np.int64],
    playing: NDArray[np.int64],
    tables: _Tables,
    fading: Array,
    memory: Array,
    volts: Array,
) -> None:
    gains, offsets, decays, shapes = (
        lanes(tables.gains),
        lanes(tables.offsets),
        lanes(tables.decays),
        lanes(tables.shapes),
    )
    edge_shape, edge_left, left, out = (
        lanes(tables.edge_shape),
        lanes(tables.edge_left),
        lanes(memory),
        lanes(volts),
    )
    late = len(playing) - len(volts)
    for step in range(-1, len(volts)):
        for line in range(len(gains)):
            # The pole at zero needs no memory, so its place holds the sample and the level before it.
            channel, now = tables.channels[line], late + step
            if len(samples) == 1 and tables.in_step[line]:
                left[line, 0, 1] = samples[0, playing[now - int(tables.delays[line, 0])], channel]
            else:
                for lane in range(LANES):
                    sample = playing[now - int(tables.delays[line, lane])]
                    memory[line, 0, 1, lane] = samples[rigs[lane], sample, channel]
            level = left[line, 0, 0]
            left[line, 0, 0] = gains[line] * left[line, 0, 1] + offsets[line]
            if step < 0:
                continue
            edge = left[line, 0, 0] - level
            for moment in range(MOMENTS):
                total = edge * edge_shape[line, moment]
                for pole in range(1, left.shape[1]):
                    share = left[line, pole, 0] * shapes[line, pole, moment, 0]
                    total += fading[step] * (share - left[line, pole, 1] * shapes[line, pole, moment, 1])
                out[step, line, moment] = total if moment else total + level
            for pole in range(1, left.shape[1]):
                # The tiny terms keep a memory from decaying into subnormal numbers, which are slow.
                real, imaginary = left[line, pole, 0] + 1e-150, left[line, pole, 1] + 1e-150
                shrink, turn = decays[line, pole, 0], decays[line, pole, 1]
                left[line, pole, 0] = shrink * real - turn * imaginary + edge * edge_left[line, pole, 0]
                left[line, pole, 1] = shrink * imaginary + turn * real + edge * edge_left[line, pole, 1]


def _complex_lanes(values: ComplexArray) -> Array:
    return to_lanes(np.stack([values.real, values.imag], axis=-1))


def _integrals(rates: ComplexArray, edges: Array) -> ComplexArray:
    """∫ τⁿ exp(rate × (τ − edge)) dτ from the edge to 1, for n up to 3: (..., 4)."""
    x = rates * (1 - edges)
    small = np.abs(x) < 0.5
    divisor, end = np.where(small, 1, x), np.exp(x)
    # The integrals from 0 to 1 follow by parts. That recursion is stable upwards for a large rate, and
    # downwards for a small one.
    rising, falling = [(end - 1) / divisor], [end / 15]
    for n in range(1, MOMENTS):
        rising.append((end - n * rising[-1]) / divisor)
    for n in range(14, 0, -1):
        falling.insert(0, (end - np.where(small, x, 0) * falling[0]) / n)
    plain = [np.where(small, falling[n], rising[n]) * (1 - edges) ** (n + 1) for n in range(MOMENTS)]
    shifted = [
        sum(math.comb(n, k) * edges ** (n - k) * plain[k] for k in range(n + 1)) for n in range(MOMENTS)
    ]
    return np.stack(shifted, axis=-1)


@lru_cache(maxsize=1024)
def _partial_fractions(line_filter: Filter) -> tuple[ComplexArray, ComplexArray]:
    """Poles and residues, with one of each conjugate pair.

    Equal poles have none, so they are spread on a small circle, which changes the response by about 1e-10.
    """
    poles, zeros = np.array(line_filter.poles, complex), np.array(line_filter.zeros, complex)
    placed = np.zeros(len(poles), bool)
    for index, pole in enumerate(poles.copy()):
        alike = np.flatnonzero(~placed & (np.abs(poles - pole) < 1e-6 * abs(pole)))
        if not placed[index] and (count := len(alike)) > 1:
            circle = np.exp(1j * np.pi * (2 * np.arange(count) + 1) / count)
            poles[alike] = poles[alike].mean() + 1e-10 ** (1 / count) * pole.real * circle
        placed[alike] = True
    others = 1 - poles[:, None] / poles + np.eye(len(poles))
    residues = -np.prod(1 - poles[:, None] / zeros, axis=1) / np.prod(others, axis=1)
    real = np.abs(poles.imag) < 1e-12 * np.abs(poles)
    kept = real | (poles.imag > 0)
    return poles[kept], (residues * np.where(real, 1, 2))[kept]
