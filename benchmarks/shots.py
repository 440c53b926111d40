"""The ions on one imperfect rig, by fixed Runge-Kutta steps in the exact field.

It shares no numerics with the tool. The trap is made of polygons, and the lines have no delays. Units are SI.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np
from scipy.constants import epsilon_0, hbar
from scipy.linalg import expm

from benchmarks.reference import state_space
from benchmarks.wires import polygon_wires
from waveforms.experiment import Experiment

Array = np.ndarray
_STEPS_PER_RF_PERIOD = 20
_TAIL_TIME_CONSTANTS = 16
# The differences in position and velocity that give the derivatives of a path.
_NUDGES = (1e-11, 1e-4)


@dataclass(frozen=True)
class Errors:
    """Standard deviations: three fractions, V/m, and m for each DC corner. `noise` is one-sided, in V/√Hz."""

    gain: float = 0.0
    cutoff: float = 0.0
    rf_amplitude: float = 0.0
    stray_field: float = 0.0
    corners: float = 0.0
    noise: float = 0.0


class _Trap(NamedTuple):
    """The `edges` are a set of wires. The RF is the last of the `owners`.

    In half a `step`, each line's state and input (lines, order + 1) go to `filters` times them: the next
    state, and last the electrode's voltage. `settled` is that vector at rest, per volt.
    """

    edges: Array
    owners: Array
    filters: Array
    settled: Array
    stray: Array
    charges: Array
    masses: Array
    drive: float
    step: float


class _Shot(NamedTuple):
    """The `gains` by displacement and by squeezing, and the map `alpha` from the first modes to the last.

    At each end, `modes` says which are axial, and by how much each turns in an RF period.
    """

    gains: tuple[float, float]
    alpha: Array
    modes: list[tuple[Array, Array]]


def quanta(
    experiment: Experiment,
    volts: Array,
    errors: Errors,
    rigs: int,
    seed: int = 0,
    squeezing_every: int = 8,
    places: tuple[Array, Array] | None = None,
) -> Array:
    """What the ground state gains on each of some random rigs, or NaN where an ion is lost.

    The squeezing costs six more paths for each ion and varies little, so its mean is taken from fewer rigs,
    or with `squeezing_every` 0 left out. The ions are looked for near `places` (ions, 3) at the start and at
    the end, by default the null.
    """
    random, ends = np.random.default_rng(seed), np.array(places or [[experiment.calibration.origin]] * 2)
    whole = [bool(squeezing_every) and rig % squeezing_every == 0 for rig in range(rigs)]
    shots = [_shot(experiment, volts, errors, random, each, ends) for each in whole]
    displacement, squeezing = np.array([shot.gains if shot else (math.nan,) * 2 for shot in shots]).T
    return displacement + (np.nanmean(squeezing[whole]) if squeezing_every else 0)


def total_error(experiment: Experiment, volts: Array, places: tuple[Array, Array], regroups: bool) -> float:
    """On the rig as described: the quanta gained, and the worst share that an axial mode loses to others.

    Axial modes of one frequency may mix, and all of them may in a move that `regroups` the ions.
    """
    shot = _shot(experiment, volts, Errors(), np.random.default_rng(0), True, np.array(places))
    assert shot
    first, last = (np.flatnonzero(axial)[np.argsort(turns[axial])] for axial, turns in shot.modes)
    before = shot.modes[0][1][first]
    power = np.abs(shot.alpha[:, first]) ** 2
    allowed = regroups | np.isclose(before[:, None], before, rtol=0.02)
    return sum(shot.gains) + float((1 - (power[last] * allowed).sum(axis=0) / power.sum(axis=0)).max())


def rest_places(experiment: Experiment, volts: Array, near: Array) -> Array:
    """Of the ions (ions, 3) at the channel voltages `volts`, at a moment when their micromotion vanishes."""
    trap = _drawn_trap(experiment, Errors(), np.random.default_rng(0))[0]
    return _modes(trap, experiment.rig.line_inputs(volts), np.pi / 2, near)[0][: near.size].reshape(-1, 3)


def _shot(
    experiment: Experiment,
    volts: Array,
    errors: Errors,
    random: np.random.Generator,
    whole: bool,
    ends: Array,
) -> _Shot | None:
    rig, (trap, slowest) = experiment.rig, _drawn_trap(experiment, errors, random)
    gains = np.array([line.gain for line in rig.lines]) * random.normal(1, errors.gain, len(rig.lines))
    levels = volts[:, [rig.channels.index(line.channel) for line in rig.lines]]
    sent = np.repeat(levels, round(1 / (rig.sample_rate * trap.step)), axis=0)
    if errors.noise:
        sent = sent + random.normal(0, errors.noise / math.sqrt(2 * trap.step), sent.shape)
    tail = math.ceil(_TAIL_TIME_CONSTANTS / (slowest * trap.step))
    sent = gains * np.concatenate([sent, np.tile(levels[-1], (tail, 1))])
    phase, before = random.uniform(0, 2 * np.pi), gains * levels[0]
    orbit, first, first_turns = _modes(trap, before, phase, ends[0])
    end, derivatives = _flight(trap, orbit, before, sent, phase, whole)
    orbit, last, last_turns = _modes(trap, sent[-1], phase + trap.drive * trap.step * len(sent), ends[1])
    size = len(orbit) // 2
    in_order = np.array_equal(*(np.argsort(state[:size:3]) for state in (end, orbit)))
    if first is None or last is None or not (np.abs(end - orbit)[:size].max() < orbit[2] / 2 and in_order):
        return None
    moved = np.linalg.solve(last, np.column_stack([end - orbit, derivatives @ first]))[:size]
    shapes = (np.abs(basis[:size, :size]) ** 2 for basis in (first, last))
    axial = [shape[::3].sum(axis=0) > shape.sum(axis=0) / 2 for shape in shapes]
    gains = float((np.abs(moved[:, 0]) ** 2).sum()), float((np.abs(moved[:, 1 + size :]) ** 2).sum())
    return _Shot(gains, moved[:, 1 : 1 + size], list(zip(axial, (first_turns, last_turns), strict=True)))


def _drawn_trap(experiment: Experiment, errors: Errors, random: np.random.Generator) -> tuple[_Trap, float]:
    """With the slowest rate at which a line settles."""
    calibration, lines = experiment.calibration, experiment.rig.lines
    layout, drive = calibration.potentials, 2 * np.pi * calibration.rf.frequency
    amplitude = calibration.rf.amplitude * random.normal(1, errors.rf_amplitude)
    electrodes = [(layout.outlines[line.electrode], 1.0, errors.corners) for line in lines]
    edges, owners = [], []
    for owner, (shapes, size, misplaced) in enumerate([*electrodes, (layout.rf, amplitude, 0.0)]):
        for shape in shapes:
            edges.append(polygon_wires(random.normal(shape.corners, misplaced), shape.hole))
            edges[-1][5] *= size
            owners += [owner] * len(shape.corners)
    period = 1 / experiment.rig.sample_rate
    step = period / math.ceil(period * calibration.rf.frequency * _STEPS_PER_RF_PERIOD - 1e-9)
    systems, speeds = list(map(state_space, lines)), random.normal(1, errors.cutoff, len(lines))
    order = max(len(a) for a, *_ in systems)
    filters, settled = np.zeros((len(lines), order + 1, order + 1)), np.zeros((len(lines), order + 1))
    for matrix, rest, (a, b, c, d), speed in zip(filters, settled, systems, speeds, strict=True):
        kept = np.append(np.arange(len(a)), order)
        held = expm(np.block([[a, b], [np.zeros((1, len(a) + 1))]]) * speed * 1e6 * step / 2)
        matrix[np.ix_(kept, kept)] = np.vstack([held[:-1], np.hstack([c, d]) @ held])
        rest[kept] = np.append(np.linalg.solve(a, -b), 1)
    masses, charges = np.array([(ion.mass, ion.charge) for ion in experiment.ions]).T.copy()
    stray = random.normal(-calibration.stray_gradient, errors.stray_field)
    trap = _Trap(
        np.ascontiguousarray(np.hstack(edges)),
        np.array(owners),
        filters,
        settled,
        stray,
        charges,
        masses,
        drive,
        step,
    )
    return trap, 1e6 * min(
        -np.linalg.eigvals(a).real.max() * speed for (a, *_), speed in zip(systems, speeds, strict=True)
    )


def _modes(trap: _Trap, volts: Array, phase: float, near: Array) -> tuple[Array, Array | None, Array]:
    """The periodic orbit, and the basis from (a, a*) to the departures from it if they are stable.

    Last comes the angle by which each mode turns in an RF period.
    """
    steps = round(2 * np.pi / trap.drive / trap.step)
    trap, size = trap._replace(step=2 * np.pi / trap.drive / steps), near.size
    held = np.tile(volts, (steps, 1))
    # Off the RF null Newton's method needs the micromotion in its guess. Two brief flights give the RF's
    # force.
    brief, resting = trap._replace(step=1e-3 / trap.drive), np.append(near, np.zeros(size))
    ahead, back = (_follow(brief, resting, volts, held[:1], angle)[size:] for angle in (0.0, np.pi))
    speeds = (ahead - back) / 2e-3
    orbit = resting + np.append(-np.cos(phase) / trap.drive * speeds, np.sin(phase) * speeds)
    for _ in range(30):
        after, turn = _flight(trap, orbit, volts, held, phase, True)
        step = np.linalg.solve(np.eye(2 * size) - turn, after - orbit)
        orbit = orbit + step / max(np.abs(step[:size]).max() / 1e-6, 1)
        if np.abs(step[:size]).max() < 1e-12:
            break
    values, vectors = np.linalg.eig(turn)
    if (vectors := vectors[:, values.imag < 0]).shape[1] < size:
        return orbit, None, np.empty(0)
    # Modes of one frequency need not come out orthogonal.
    form = np.kron([[0, 1], [-1, 0]], np.diag(np.repeat(trap.masses, 3)))
    actions, mixing = np.linalg.eigh(1j / hbar * vectors.conj().T @ form @ vectors)
    vectors = vectors @ mixing / np.sqrt(actions)
    vectors = vectors @ mixing.conj().T
    return orbit, np.column_stack([vectors, vectors.conj()]), -np.angle(values[values.imag < 0])


def _flight(
    trap: _Trap, state: Array, before: Array, sent: Array, phase: float, whole: bool
) -> tuple[Array, Array]:
    """The last state and, if `whole`, its derivatives by the first."""
    nudges = np.repeat(_NUDGES, len(state) // 2)
    starts = [state, *(state + np.diag(nudges) if whole else ())]
    end, *others = (_follow(trap, start, before, sent, phase) for start in starts)
    return end, (np.array(others) - end).T / nudges if whole else np.zeros((len(state),) * 2)


@numba.njit(cache=True, fastmath={"reassoc", "contract"}, error_model="numpy")
def _follow(trap: _Trap, state: Array, before: Array, sent: Array, phase: float) -> Array:
    """Each row of `sent` enters the filters for one step. They start settled at `before`."""
    x0, y0, ux, uy, length, weight = [trap.edges[k] for k in range(6)]
    h, size, order = trap.step, len(state) // 2, trap.settled.shape[1] - 1
    volts, currents = np.append(before, np.cos(phase)), np.empty(len(x0))
    memory, following = trap.settled * before.reshape(-1, 1), np.empty(order + 1)
    state, trial, slopes = state.copy(), state.copy(), np.zeros((4, len(state)))
    for step in range(len(sent)):
        for stage in range(4):
            if stage % 2:
                for line in range(len(before)):
                    memory[line, order] = sent[step, line]
                    for row in range(order + 1):
                        total = 0.0
                        for column in range(order + 1):
                            total += trap.filters[line, row, column] * memory[line, column]
                        following[row] = total
                    for row in range(order):
                        memory[line, row] = following[row]
                    volts[line] = following[order]
                volts[-1] = np.cos(phase + trap.drive * h * (step + (stage + 1) / 4))
            if stage % 2 or step == 0:
                for k in range(len(x0)):
                    currents[k] = weight[k] * volts[trap.owners[k]]
            for i in range(len(state)):
                trial[i] = state[i] + h * ((stage + 1) // 2) / 2 * slopes[stage - 1, i]
            for ion in range(size // 3):
                px, py, z, ex, ey, ez = trial[3 * ion], trial[3 * ion + 1], trial[3 * ion + 2], 0.0, 0.0, 0.0
                for k in range(len(x0)):
                    x, y = px - x0[k], py - y0[k]
                    along, across = x * ux[k] + y * uy[k], y * ux[k] - x * uy[k]
                    square, beyond = across * across + z * z, along - length[k]
                    near, far = np.sqrt(along * along + square), np.sqrt(beyond * beyond + square)
                    part = currents[k] * (along * far - beyond * near) / (near * far * square)
                    ex, ey, ez = ex + part * z * uy[k], ey - part * z * ux[k], ez + part * across
                for other in range(size // 3):
                    if other != ion:
                        x, y, up = px - trial[3 * other], py - trial[3 * other + 1], z - trial[3 * other + 2]
                        part = trap.charges[other] / (
                            4 * np.pi * epsilon_0 * np.sqrt(x * x + y * y + up * up) ** 3
                        )
                        ex, ey, ez = ex + part * x, ey + part * y, ez + part * up
                for i, field in enumerate((ex, ey, ez)):
                    slopes[stage, 3 * ion + i] = trial[size + 3 * ion + i]
                    slopes[stage, size + 3 * ion + i] = (
                        trap.charges[ion] / trap.masses[ion] * (field + trap.stray[i])
                    )
        for i in range(len(state)):
            state[i] += h / 6 * (slopes[0, i] + 2 * slopes[1, i] + 2 * slopes[2, i] + slopes[3, i])
    return state
