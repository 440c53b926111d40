"""The score of a waveform by a general ODE solver, sharing no numerics with the tool.

The filters are integrated along with the ion, and the Floquet modes come from the map over one RF period.
Time is in µs, and length in units of √(ħ µs / m).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, signal
from scipy.constants import hbar
from scipy.integrate import solve_ivp

from hardware import Line
from waveforms.experiment import Experiment

Array = np.ndarray
PHASES = np.arange(4) * np.pi / 2


@dataclass(frozen=True)
class Reference:
    """`played` (phases, 3, 7) holds α, β and d.

    Frequencies are in Hz, with modes in the order of their axes.
    """

    played: Array
    start_frequencies: Array
    end_frequencies: Array

    @property
    def figures(self) -> dict[str, float]:
        power = np.abs(self.played) ** 2
        kept = power[:, [0, 1], [0, 1]] / power[:, :, :2].sum(axis=1)
        return {
            "swap_error": float((1 - kept).max()),
            "squeezing_quanta": float(power[:, :, 3:6].sum(axis=(1, 2)).max()),
            "displacement_quanta": float(power[:, :, 6].sum(axis=1).max()),
        }

    @property
    def total_error(self) -> float:
        return sum(self.figures.values())


def reference_score(
    experiment: Experiment,
    volts: Array,
    angle: float,
    tail: float,
    tolerance: float = 1e-10,
    phases: Array = PHASES,
) -> Reference:
    """For a trap that turns by `angle`. The motion is followed for `tail` (s) after the last sample."""
    rig, ion = experiment.rig, _Ion(experiment, phases, tolerance)
    period = 1e6 / rig.sample_rate
    delays = np.array([1e6 * rig.delay(line) for line in rig.lines])
    columns = [rig.channels.index(line.channel) for line in rig.lines]
    inputs = volts[:, columns] * [line.gain for line in rig.lines] + [line.offset for line in rig.lines]
    a, b, c, d = (linalg.block_diag(*blocks) for blocks in zip(*map(_state_space, rig.lines), strict=True))
    end = period * len(volts) + 1e6 * tail
    edges = np.unique(np.round([*(period * np.arange(len(volts))[:, None] + delays).ravel(), 0, end], 12))
    state = np.concatenate([np.linalg.solve(a, -b @ inputs[0]), ion.identity])
    for span in pairwise(edges):
        sample = np.clip((np.mean(span) - delays) // period, 0, len(volts) - 1).astype(int)
        held = inputs[sample, np.arange(len(delays))]

        def slope(t: float, y: Array, drive: Array = b @ held, direct: Array = d @ held) -> Array:
            lines = y[: len(a)]
            return np.concatenate([a @ lines + drive, ion.slope(t, y[len(a) :], c @ lines + direct)])

        state = ion.integrate(slope, span, state)
    first, start_frequencies = ion.modes(inputs[0], 0.0, 0.0)
    last, end_frequencies = ion.modes(inputs[-1], end, angle)
    played = np.linalg.solve(last, ion.maps(state[len(a) :]) @ first)[:, :3]
    return Reference(played, start_frequencies, end_frequencies)


def _state_space(line: Line) -> tuple[Array, ...]:
    poles, zeros = (1e-6 * np.array(roots) for roots in (line.filter.poles, line.filter.zeros))
    if not len(poles):
        return -np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1))
    scale = np.abs(poles).mean()
    a, b, c, d = signal.zpk2ss(
        zeros / scale, poles / scale, (np.prod(-poles / scale) / np.prod(-zeros / scale)).real
    )
    return a * scale, b * scale, c, d


class _Ion:
    def __init__(self, experiment: Experiment, phases: Array, tolerance: float) -> None:
        trap, ion = experiment.calibration, experiment.ion
        scale, length = 1e-12 * ion.charge / ion.mass, np.sqrt(1e-6 * hbar / ion.mass)
        # Each electrode's force on (x, y, z, 1), and then the stray one.
        gradient = np.vstack([trap.gradient, trap.stray_gradient]) / length
        curvature = np.concatenate([trap.curvature, trap.stray_curvature[None]])
        self.forces = scale * np.concatenate([curvature, gradient[..., None]], axis=-1).reshape(-1, 12)
        self.rf, self.drive = 1e-12 * trap.rf.stiffness(ion), 2e-6 * np.pi * trap.rf.frequency
        self.phases, self.tolerance, self.plane = phases, tolerance, list(experiment.plane)
        self.identity = np.tile(np.eye(6, 7), (len(phases), 1, 1)).ravel()

    def slope(self, t: float, state: Array, electrodes: Array) -> Array:
        motion = state.reshape(-1, 6, 7)
        force = (electrodes @ self.forces[:-1] + self.forces[-1]).reshape(3, 4)
        pull = (force[:, :3] + np.cos(self.drive * t + self.phases)[:, None, None] * self.rf) @ motion[:, :3]
        pull[..., 6] += force[:, 3]
        return np.concatenate([motion[:, 3:], -pull], axis=1).ravel()

    def integrate(self, slope: Callable[..., Array], span: tuple[float, float], state: Array) -> Array:
        return solve_ivp(slope, span, state, "DOP853", rtol=self.tolerance, atol=self.tolerance).y[:, -1]

    def maps(self, state: Array) -> Array:
        return np.concatenate(
            [state.reshape(-1, 6, 7), np.tile(np.eye(7)[6], (len(self.phases), 1, 1))], axis=1
        )

    def modes(self, electrodes: Array, time: float, angle: float) -> tuple[Array, Array]:
        """From (a, a*, 1) to (position, velocity, 1), and the frequencies."""
        span = (time, time + 2 * np.pi / self.drive)
        axes = np.eye(3)[[*self.plane, 3 - sum(self.plane)]]
        axes[:2] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ axes[:2]
        bases = []
        for turn in self.maps(self.integrate(lambda t, y: self.slope(t, y, electrodes), span, self.identity)):
            values, vectors = np.linalg.eig(turn[:6, :6])
            values, vectors = values[values.imag < 0], vectors[:, values.imag < 0]
            order = np.abs(axes @ vectors[:3] / np.linalg.norm(vectors[:3], axis=0)).argmax(axis=1)
            values, vectors = values[order], vectors[:, order]
            vectors /= np.sqrt(-2 * (vectors[:3].conj() * vectors[3:]).sum(axis=0).imag)
            orbit = np.linalg.solve(np.eye(6) - turn[:6, :6], turn[:6, 6])
            bases.append(np.vstack([np.column_stack([vectors, vectors.conj(), orbit]), np.eye(7)[6]]))
        return np.array(bases), -np.angle(values) * 1e6 * self.drive / (2 * np.pi) ** 2
