"""The score of a waveform by a general ODE solver, sharing no numerics with the tool.

The filters are integrated along with the ions, outlines have their own field formula, and the Floquet modes
come from the map over one RF period. Time is in µs, and length in units of √(ħ µs / m) of the first ion.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, signal
from scipy.constants import epsilon_0, hbar
from scipy.integrate import solve_ivp

from benchmarks.wires import shape_wires, wire_gradients
from calibrations import Calibration, Ion
from hardware import Line
from waveforms.experiment import Experiment

Array = np.ndarray
PHASES = np.arange(4) * np.pi / 2


@dataclass(frozen=True)
class Reference:
    """`played` (phases, modes, 2 × modes + 1) holds α, β and d, and the ions end at `end_positions` (m).

    Frequencies are in Hz. A lone ion's modes are in the order of their axes, and others slowest first.
    """

    played: Array
    start_frequencies: Array
    end_frequencies: Array
    end_positions: Array

    def swap_error(self, allowed: dict[int, Sequence[int]]) -> float:
        """For the worst of some first modes, each with the last modes that it may end in."""
        power = np.abs(self.played) ** 2
        return max(
            float((1 - power[:, to, k].sum(1) / power[..., k].sum(1)).max()) for k, to in allowed.items()
        )

    @property
    def figures(self) -> dict[str, float]:
        power, modes = np.abs(self.played) ** 2, self.played.shape[1]
        return {
            "swap_error": self.swap_error({k: [k] for k in range(2 if modes == 3 else modes)}),
            "squeezing_quanta": float(power[:, :, modes:-1].sum(axis=(1, 2)).max()),
            "displacement_quanta": float(power[:, :, -1].sum(axis=1).max()),
        }

    @property
    def gained_quanta(self) -> float:
        return self.figures["squeezing_quanta"] + self.figures["displacement_quanta"]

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
    places: tuple[Array, Array] | None = None,
) -> Reference:
    """For a trap that turns by `angle`. The motion is followed for `tail` (s) after the last sample.

    The ions are looked for near `places` (ions, 3), in m, at the start and at the end: by default the null.
    """
    rig, ions = experiment.rig, _Ions(experiment, phases, tolerance)
    period = 1e6 / rig.sample_rate
    delays = np.array([1e6 * rig.delay(line) for line in rig.lines])
    columns = [rig.channels.index(line.channel) for line in rig.lines]
    inputs = volts[:, columns] * [line.gain for line in rig.lines] + [line.offset for line in rig.lines]
    a, b, c, d = (linalg.block_diag(*blocks) for blocks in zip(*map(state_space, rig.lines), strict=True))
    end = period * len(volts) + 1e6 * tail
    before, after = np.array(places or [[ions.origin]] * 2)
    orbit, first, start_frequencies = ions.modes(inputs[0], 0.0, 0.0, before)
    edges = np.unique(np.round([*(period * np.arange(len(volts))[:, None] + delays).ravel(), 0, end], 12))
    state = np.concatenate([np.linalg.solve(a, -b @ inputs[0]), ions.starting(orbit)])
    for span in pairwise(edges):
        sample = np.clip((np.mean(span) - delays) // period, 0, len(volts) - 1).astype(int)
        held = inputs[sample, np.arange(len(delays))]

        def slope(t: float, y: Array, drive: Array = b @ held, direct: Array = d @ held) -> Array:
            lines = y[: len(a)]
            return np.concatenate([a @ lines + drive, ions.slope(t, y[len(a) :], c @ lines + direct)])

        state = ions.integrate(slope, span, state)
    orbit, last, end_frequencies = ions.modes(inputs[-1], end, angle, after)
    motion = state[len(a) :].reshape(len(phases), ions.size, -1)
    moved = np.concatenate([motion[..., 1:] @ first, (motion[..., 0] - orbit)[..., None]], axis=-1)
    rest = ions.origin + ions.length * orbit[:, : ions.size // 2].mean(axis=0).reshape(-1, 3)
    return Reference(
        np.linalg.solve(last, moved)[:, : ions.size // 2], start_frequencies, end_frequencies, rest
    )


def state_space(line: Line) -> tuple[Array, ...]:
    poles, zeros = (1e-6 * np.array(roots) for roots in (line.filter.poles, line.filter.zeros))
    if not len(poles):
        return -np.ones((1, 1)), np.zeros((1, 1)), np.zeros((1, 1)), np.ones((1, 1))
    scale = np.abs(poles).mean()
    a, b, c, d = signal.zpk2ss(
        zeros / scale, poles / scale, (np.prod(-poles / scale) / np.prod(-zeros / scale)).real
    )
    return a * scale, b * scale, c, d


def exact_gradient(trap: Calibration, ion: Ion) -> Callable[[Array, Array], Array]:
    """From complex points (n, 3) and volts (n, electrodes + 1) to the gradients (n, 3).

    The last of the volts is the RF's cosine.
    """
    origin, rf = trap.origin, trap.rf.stiffness(ion) / ion.charge_to_mass

    def stray(points: Array) -> Array:
        return trap.stray_gradient + (points - origin) @ trap.stray_curvature

    if trap.potentials is None:
        gradient, curvature = np.vstack([trap.gradient, np.zeros(3)]), np.concatenate([trap.curvature, [rf]])
        flat = curvature.reshape(-1, 9)
        return lambda r, volts: (
            stray(r) + volts @ gradient + ((volts @ flat).reshape(-1, 3, 3) * r[:, None]).sum(2)
        )
    layout = trap.potentials
    electrodes = [*(layout.outlines[name] for name in trap.electrodes), layout.rf]
    outlines = [(index, shape_wires(shape)) for index, shapes in enumerate(electrodes) for shape in shapes]
    wires = np.hstack([edges for _, edges in outlines])
    owners = np.concatenate([np.full(edges.shape[1], index) for index, edges in outlines])
    wires[5, owners == len(trap.electrodes)] *= trap.rf.amplitude
    return lambda r, volts: stray(r) + wire_gradients(wires, owners, r, volts)


class _Ions:
    """A state is (phases, positions and velocities, 1 + as many): the ions' own, and its derivatives."""

    def __init__(self, experiment: Experiment, phases: Array, tolerance: float) -> None:
        trap, ions = experiment.calibration, experiment.ions
        self.length, self.origin = np.sqrt(1e-6 * hbar / ions[0].mass), trap.origin
        masses, self.charges = np.array([(ion.mass, ion.charge) for ion in ions]).T
        self.masses, self.size = np.repeat(masses / masses[0], 3), 6 * len(ions)
        self.pull = (1e-12 * self.charges / masses / self.length)[:, None]
        self.gradient, self.drive = exact_gradient(trap, ions[0]), 2e-6 * np.pi * trap.rf.frequency
        self.phases, self.tolerance, self.plane = phases, tolerance, list(experiment.plane)
        self.nudges = 1e-20j * np.eye(self.size // 2)

    def slope(self, t: float, state: Array, electrodes: Array) -> Array:
        half, motion = self.size // 2, state.reshape(len(self.phases), self.size, -1)
        points = self.length * (motion[:, None, :half, 0] + self.nudges).reshape(-1, half // 3, 3)
        volts = np.empty((len(self.phases), half * half // 3, len(electrodes) + 1))
        volts[..., :-1], volts[..., -1] = electrodes, np.cos(self.drive * t + self.phases)[:, None]
        gradient = self.gradient(self.origin + points.reshape(-1, 3), volts.reshape(-1, volts.shape[-1]))
        gradient = gradient.reshape(points.shape)
        for shift in range(1, half // 3):
            apart = points - np.roll(points, shift, axis=1)
            strength = np.roll(self.charges, shift)[:, None] / (4 * np.pi * epsilon_0)
            gradient = gradient - strength * apart / np.sqrt((apart**2).sum(axis=-1, keepdims=True)) ** 3
        pull = (self.pull * gradient).reshape(-1, half, half)
        bend = np.concatenate([pull[:, 0, :, None].real, 1e20 * pull.imag.mT @ motion[:, :half, 1:]], axis=-1)
        return np.concatenate([motion[:, half:], -bend], axis=1).ravel()

    def starting(self, states: Array) -> Array:
        return np.concatenate(
            [states[..., None], np.tile(np.eye(self.size), (len(states), 1, 1))], axis=-1
        ).ravel()

    def integrate(self, slope: Callable[..., Array], span: tuple[float, float], state: Array) -> Array:
        return solve_ivp(slope, span, state, "DOP853", rtol=self.tolerance, atol=self.tolerance).y[:, -1]

    def modes(self, electrodes: Array, time: float, angle: float, near: Array) -> tuple[Array, Array, Array]:
        """The periodic orbit, the basis from (a, a*) to the departures from it, and the frequencies."""
        span, half = (time, time + 2 * np.pi / self.drive), self.size // 2
        orbit = np.tile(np.append((near - self.origin) / self.length, np.zeros(half)), (len(self.phases), 1))
        for _ in range(20):
            after = self.integrate(lambda t, y: self.slope(t, y, electrodes), span, self.starting(orbit))
            after = after.reshape(len(orbit), self.size, -1)
            step = np.linalg.solve(np.eye(self.size) - after[..., 1:], (after[..., 0] - orbit)[..., None])
            orbit = orbit + step[..., 0]
            if np.abs(step).max() < 1e-4:
                break
        axes = np.eye(3)[[*self.plane, 3 - sum(self.plane)]]
        axes[:2] = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]]) @ axes[:2]
        bases = []
        for turn in after[..., 1:]:
            values, vectors = np.linalg.eig(turn)
            values, vectors = values[values.imag < 0], vectors[:, values.imag < 0]
            order = np.argsort(-np.angle(values))
            if half == 3:
                order = np.abs(axes @ vectors[:3] / np.linalg.norm(vectors[:3], axis=0)).argmax(axis=1)
            values, vectors = values[order], vectors[:, order]
            vectors /= np.sqrt(-2 * (self.masses @ (vectors[:half].conj() * vectors[half:])).imag)
            bases.append(np.column_stack([vectors, vectors.conj()]))
        return orbit, np.array(bases), -np.angle(values) * 1e6 * self.drive / (2 * np.pi) ** 2
