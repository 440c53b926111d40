"""A static trap as the ions see it: a periodic orbit, and the Floquet modes about it.

A mode's amplitude a turns as exp(−iωt), and |a|² is in quanta. Along its axis, it moves an ion by
2 x₀ |a| cos(ωt − arg a), apart from the micromotion.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy.constants import hbar
from scipy.optimize import linear_sum_assignment

from calibrations.errors import UnstableTrapError
from calibrations.secular import secular_modes
from calibrations.taylor import CURVATURE
from waveforms.arrays import Array, ComplexArray
from waveforms.model.deviations import RigErrors
from waveforms.model.dynamics import Dynamics
from waveforms.model.lanes import from_lanes, to_lanes
from waveforms.model.layout import DEGENERATE, Layout, coordinates
from waveforms.model.stepping import MOMENTS
from waveforms.model.trap_model import TrapModel

_NEWTON_STEPS = 30
# In m. The modes are those of the orbit before the last Newton step, and a crystal's frequencies are off by
# about that step over the ions' distance.
_CONVERGED = 2e-12


@dataclass(frozen=True, eq=False)
class StaticTrap:
    """The orbit and modes on each of several rigs, at one moment.

    A state has the positions, and then the velocities.

    A state is `orbit` (rigs, state) + 2 Re `basis` (rigs, state, modes) @ a. The modes are those asked for.
    Where they are degenerate they mix the true ones, which have the `frequencies` (rigs, modes), in rad/s,
    and the amplitudes `mixing` @ a. Over an RF period the ions average at `centres` (rigs, ions, 3), and the
    modes at `shapes` (rigs, modes, 3 × ions). A rig that is not `stable` has no meaningful row.
    """

    orbit: Array
    basis: ComplexArray
    frequencies: Array
    mixing: ComplexArray
    centres: Array
    shapes: ComplexArray
    stable: NDArray[np.bool_]
    form: Array

    @cached_property
    def coordinates(self) -> ComplexArray:
        """The matrix (rigs, modes, state) that takes a state's departure from the orbit to the amplitudes."""
        return 1j / hbar * self.basis.conj().mT @ self.form

    @property
    def axes(self) -> Array:
        """The direction of each mode (rigs, modes, 3 × ions), of unit length."""
        return self.shapes.real / np.linalg.norm(self.shapes.real, axis=-1, keepdims=True)

    def free_evolution(self, duration: float) -> ComplexArray:
        """The map (rigs, modes, modes) of the amplitudes over `duration`."""
        return self.mixing.conj().mT * np.exp(-1j * self.frequencies * duration)[:, None] @ self.mixing


def symplectic_form(model: TrapModel) -> Array:
    return np.kron([[0.0, 1.0], [-1.0, 0.0]], np.diag(np.repeat(model.species.masses, 3))).astype(float)


def static_trap(
    dynamics: Dynamics, volts: Array, asked: Layout, time: float = 0.0, near: Array | None = None
) -> StaticTrap:
    """The trap that the electrode `volts` (rigs, lines) make, with the RF as it is at `time`.

    The search starts where the ions are asked to be, or else `near` (rigs or 1, ions, 3).
    """
    model, rigs = dynamics.model, dynamics.rigs
    if not dynamics.linearised:
        dynamics = Dynamics(model, dynamics.rf_phases, dynamics.errors)
    # With the RF averaged out, any short time serves as the period.
    period, size = model.step if model.averaged else 2 * np.pi / model.drive, 3 * len(model.ions)
    steps = 1 if model.averaged else min(max(round(period / model.step), 5), 12)
    held = to_lanes(np.tile(volts[:, None, :, None] * np.eye(MOMENTS)[0], (1, steps, 1, 1)))
    guess = asked.positions(model.ions) if near is None else near
    orbit = np.pad(np.broadcast_to(guess.reshape(-1, size), (rigs, size)), ((0, 0), (0, size)))
    orbit = orbit + _micromotion(model, asked, dynamics.rf_phases + model.drive * time)
    longest = _longest_step(model, guess)
    tracks = [dynamics.track(steps) for _ in range(dynamics.batches)]
    lost, moved = np.zeros(rigs, bool), np.full(rigs, np.inf)
    for _ in range(_NEWTON_STEPS):
        states, waves, elapsed = dynamics.state(orbit), dynamics.waves(time), round(time / model.step)
        gone = [
            dynamics.advance(batch, states[batch], held[batch], waves[batch], period / steps, elapsed, track)
            for batch, track in enumerate(tracks)
        ]
        lost |= np.concatenate(gone)[:rigs] > 0
        after = dynamics.unpacked(states)
        turn = np.where(lost[:, None, None], -np.eye(2 * size), after[..., 1:])
        miss = np.where(lost[:, None], 0, after[..., 0] - orbit)
        shift = np.linalg.solve((1 + 1e-15) * np.eye(2 * size) - turn, miss[..., None])[..., 0]
        moved = np.abs(shift[:, :size]).max(axis=1)
        orbit = orbit + shift / np.maximum(moved / longest, 1)[:, None]
        if moved.max() < _CONVERGED:
            break
    path = from_lanes(np.array([track.positions for track in tracks]), rigs)
    path[lost] = 0
    return _modes(model, asked, orbit, turn, period, path, ~lost & (moved < _CONVERGED))


def require_stable(model: TrapModel, volts: Array, asked: Layout, trap: StaticTrap | None = None) -> None:
    """Raise `UnstableTrapError` unless the electrode `volts` (lines,) hold the ions, as they do in `trap`."""
    holds = trap is None or trap.stable.all()
    terms = model.cells.at(trap.centres[0] if trap and holds else asked.positions(model.ions))
    for index, (ion, curvatures) in enumerate(zip(model.ions, terms[..., CURVATURE], strict=True)):
        static = ion.charge_to_mass * (np.tensordot(volts, curvatures[:-2], 1) + curvatures[-2])
        try:
            secular_modes(static, ion.charge_to_mass * curvatures[-1], model.drive)
        except UnstableTrapError as error:
            # In a crystal, the other ions may hold one that the trap alone would not.
            if len(model.ions) == 1:
                raise
            if not holds:
                raise UnstableTrapError(f"for ion {index + 1}, {ion.name}, {error}") from None
    if not holds:
        raise UnstableTrapError(
            "the ions find no stable rest where they are meant to be. Check the stray field and, for a "
            "crystal, that the frequency along it is the lowest for every ion."
        )


def _micromotion(model: TrapModel, asked: Layout, phases: Array) -> Array | float:
    """The shifts and velocities (rigs, 6 × ions) at those RF phases.

    Without them an ion off the null swings.
    """
    if model.averaged or not model.calibration.potentials:
        return 0.0
    ratios = model.species.charges / model.species.masses
    fields = model.cells.at(asked.positions(model.ions), slice(-1, None), 3)[:, 0]
    amplitudes = (ratios[:, None] * fields).ravel() / model.drive**2
    return np.hstack(
        [np.outer(np.cos(phases), amplitudes), np.outer(-model.drive * np.sin(phases), amplitudes)]
    )


def _longest_step(model: TrapModel, guess: Array) -> float:
    """Newton's method must not carry one ion past another, or out of its well."""
    if len(model.ions) > 1:
        first, second = np.triu_indices(len(model.ions), 1)
        gaps = np.linalg.norm(guess[..., first, :] - guess[..., second, :], axis=-1)
        return 0.3 * float(gaps.min().clip(max=30e-6))
    return 0.1 * model.calibration.height if model.calibration.potentials else math.inf


def _modes(
    model: TrapModel,
    asked: Layout,
    orbit: Array,
    turn: Array,
    period: float,
    path: Array,
    found: NDArray[np.bool_],
) -> StaticTrap:
    """The modes, from the map `turn` over a `period` and the positions on the way (rigs, steps, ...)."""
    rigs, _, size, _ = path.shape
    form, ideal = symplectic_form(model), asked.mode_frequencies(model.ions)
    patterns = asked.shapes(model.ions) * np.sqrt(np.repeat(model.species.masses, 3))
    basis, frequencies = np.zeros((rigs, 2 * size, size), complex), np.empty((rigs, size))
    mixing, shapes = np.zeros((2, rigs, size, size), complex)
    for ions, rows in zip(model.clusters.members, model.clusters.states, strict=True):
        modes = coordinates(ions)
        block, square = (slice(None), modes[:, None], modes), np.ix_(modes, modes)
        basis[:, rows[:, None], modes], frequencies[:, modes], mixing[block], shapes[block], stable = (
            _cluster_modes(
                turn[:, rows[:, None], rows],
                period,
                path[:, :, modes, 1 : 1 + len(rows)],
                form[np.ix_(rows, rows)],
                patterns[square],
                ideal[modes],
            )
        )
        found = found & stable
    centres = path[..., 0].mean(axis=1).reshape(rigs, -1, 3)
    return StaticTrap(orbit, basis, frequencies, mixing, centres, shapes, found, form)


def _cluster_modes(
    turn: Array, period: float, path: Array, form: Array, patterns: Array, ideal: Array
) -> tuple[ComplexArray, Array, ComplexArray, ComplexArray, NDArray[np.bool_]]:
    """A cluster's basis, frequencies, mixing and shapes, numbered like `patterns`, and if it is stable."""
    _, steps, size, _ = path.shape
    values, vectors = np.linalg.eig(turn)
    falling = np.argsort(values.imag, axis=1)[:, :size]
    values, vectors = (
        np.take_along_axis(values, falling, 1),
        np.take_along_axis(vectors + 0j, falling[:, None], 2),
    )
    stable = ((values.imag < -1e-7) & (np.abs(np.abs(values) - 1) < 1e-8)).all(axis=1)
    # Modes of one frequency need not come out orthogonal.
    actions, combinations = np.linalg.eigh(1j / hbar * vectors.conj().mT @ form @ vectors)
    stable &= (actions > 0).all(axis=1)
    vectors = (
        vectors
        @ (combinations / np.sqrt(np.where(stable[:, None], actions, 1))[:, None])
        @ combinations.conj().mT
    )
    frequencies = np.where(stable[:, None], -np.angle(values) / period, 1.0)
    unwound = np.exp(1j * frequencies[:, None] * (period / steps * np.arange(steps))[:, None])
    shapes = (path @ vectors[:, None] * unwound[:, :, None]).mean(axis=1)
    # A lost rig has no path, and so no shapes.
    stable &= shapes.any(axis=1).all(axis=1)
    overlap = np.where(stable[:, None, None], patterns @ shapes, np.eye(size))
    overlap /= np.linalg.norm(overlap, axis=1, keepdims=True)
    order = np.array([linear_sum_assignment(np.abs(matrix) ** 2, maximize=True)[1] for matrix in overlap])
    overlap, vectors, shapes = (
        np.take_along_axis(array, order[:, None], 2) for array in (overlap, vectors, shapes)
    )
    alike = (np.abs(ideal[:, None] - ideal) < DEGENERATE * ideal) | np.eye(size, dtype=bool)
    left, _, right = np.linalg.svd(overlap * alike + 1e-12 * np.eye(size))
    mixing = (left @ right).conj().mT
    return vectors @ mixing, np.take_along_axis(frequencies, order, 1), mixing, (shapes @ mixing).mT, stable


def lone_traps(model: TrapModel, levels: Array, asked: Layout) -> list[StaticTrap]:
    """One ion alone in each well, at the channel voltages `levels`. Raises `UnstableTrapError`.

    A well's added field is taken away again, as the stray field that it is meant for would do.
    """
    volts, traps = model.rig.line_inputs(levels), []
    for well in asked.wells:
        alone, layout = model.alone(well.species), Layout((replace(well, ions=(0,), field=(0.0, 0.0, 0.0)),))
        errors = replace(RigErrors.shared(alone, 1), stray=-np.array([well.field]))
        traps.append(static_trap(Dynamics(alone, np.zeros(1), errors), volts[None], layout))
        require_stable(alone, volts, layout, traps[-1])
    return traps
