"""How far a waveform misses its target, in the Floquet modes of its first and last trap.

The motion is written as a_out = α a + β a† + d. Nothing here knows how the samples were made.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares

from waveforms.arrays import Array, ComplexArray
from waveforms.model.dynamics import Dynamics
from waveforms.model.floquet import StaticTrap, lone_traps
from waveforms.model.layout import Well
from waveforms.model.motion import Motion
from waveforms.model.route import Route
from waveforms.model.target import Indices, Promise, Target
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress, silent
from waveforms.theory.ideal import ModeMap

_WORST = (
    "swap_error",
    "squeezing_quanta",
    "displacement_quanta",
    "frequency_error",
    "axis_error",
    "position_error",
    "place_error",
)


@dataclass(frozen=True)
class Score:
    """What the ions are left with, each figure at its worst RF phase.

    The end traps are judged by one ion alone in each well: `frequency_error` is relative, `axis_error` is in
    radians and `position_error` in m, of which `place_error` is along a route. `end_angle` is by how much the
    last trap is turned beyond what was asked. The modes' frequencies are in Hz and the ions' positions in m.
    `displacements` are the complex amplitudes d at the end of the last sample, averaged over the RF phase.
    """

    swap_error: float
    squeezing_quanta: float
    displacement_quanta: float
    frequency_error: float
    axis_error: float
    position_error: float
    place_error: float
    end_angle: float
    start_frequencies: tuple[float, ...]
    end_frequencies: tuple[float, ...]
    start_positions: list[list[float]]
    end_positions: list[list[float]]
    displacements: tuple[complex, ...]

    @property
    def total_error(self) -> float:
        return self.swap_error + self.squeezing_quanta + self.displacement_quanta


def worst_score(scores: Iterable[Score]) -> Score:
    """The worst of each error over the parts of a program, from the first trap to the last."""
    first, *_, last = (parts := list(scores)) * 2
    worst = {name: max(getattr(part, name) for part in parts) for name in _WORST}
    return replace(
        last, start_frequencies=first.start_frequencies, start_positions=first.start_positions, **worst
    )


class Transfer:
    """A motion beside its target, on each of its rigs."""

    def __init__(self, motion: Motion, target: Target) -> None:
        self.motion, self.target = motion, target
        model, first, last = motion.model, motion.first, motion.last
        # The last modes are wound back to the end of the last sample, so that their phases mean something.
        late = motion.length * model.step - motion.samples.shape[1] * model.period
        self.leaving = last.free_evolution(motion.dynamics.lines.head_start - late) @ last.coordinates
        self.entering = np.concatenate([first.basis, first.basis.conj()], axis=-1)
        if target.ideal is not None:
            played = self.leaving @ motion.state[..., 1:] @ self.entering
            self.entering = self.entering @ _undo_ideal(target.ideal, played[0])
        linear = self.leaving @ motion.state[..., 1:] @ self.entering
        shift = self.leaving @ (motion.state[..., 0] - last.orbit)[..., None]
        self.error_map: ComplexArray = np.concatenate([linear, shift], axis=-1)
        """(α, β, d) as (rigs, modes, 2 × modes + 1)."""
        self.listing = target.listing(last.frequencies[0])
        self.misses = self.error_map.copy()
        """The same, less the displacements that are aimed at."""
        self.misses[:, self.listing[: len(target.displacements)], -1] -= target.displacements

    @classmethod
    def of(
        cls,
        model: TrapModel,
        samples: Array,
        target: Target,
        progress: Progress = silent,
        tracked: int = 2,
        region: Array | None = None,
    ) -> Transfer:
        """The transfer on the rig as described, at the four RF phases.

        An ion that leaves a `region` is lost.
        """
        return cls(
            Motion(Dynamics(model, region=region), samples, target.traps, tracked=tracked, progress=progress),
            target,
        )

    def moved_to(self, samples: Array) -> Transfer:
        return Transfer(self.motion.moved_to(samples), self.target)

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Array]:
        """The promise's, less those between clusters, which are zero."""
        rows, columns, weights = self.target.promise.entries
        clusters = np.repeat(self.motion.model.clusters.labels, 3)
        kept = (clusters[rows] == clusters[columns % len(clusters)]) | (columns == 2 * len(clusters))
        return rows[kept], columns[kept], weights[kept]

    @property
    def residuals(self) -> Array:
        """Real numbers (rigs, residuals) whose squares add up to about the total error on each rig."""
        rows, columns, weights = self.entries
        return as_real(self.misses[:, rows, columns] * weights)

    @property
    def gains(self) -> Array:
        """The quanta (rigs, modes) that the ground state gains."""
        return (np.abs(self.misses[..., self.misses.shape[1] :]) ** 2).sum(axis=-1)

    @property
    def phase_quanta(self) -> float:
        """The displacement that varies with the RF's phase, at the worst phase. No waveform can cancel it."""
        displacements = self.misses[..., -1]
        return float((np.abs(displacements - displacements.mean(axis=0)) ** 2).sum(axis=1).max())

    @property
    def axial_loss(self) -> float:
        """The largest share of an axial mode's quanta that ends in radial modes, for wells that travel."""
        if (axis := self.target.travel) is None:
            return 0.0
        first, last = (
            [mode for well in layout.occupied for mode in well.axial_indices(axis)]
            for layout in self.target.traps
        )
        power = np.abs(self.error_map[..., first]) ** 2
        return float((1 - power[:, last].sum(axis=1) / power.sum(axis=1).clip(min=1e-300)).max())

    @cached_property
    def score(self) -> Score:
        motion, target, modes = self.motion, self.target, self.misses.shape[1]
        power = np.abs(self.misses) ** 2
        strayed = (power[..., :modes] * ~target.promise.allowed).sum(axis=1) / power[..., :modes].sum(axis=1)
        first, last = (self._wells(end) for end in (0, -1))
        frequency_error, axis_error, position_error = np.max(
            [_errors(trap, well) for trap, well in first + last], axis=0
        ).tolist()
        start, end = (trap.frequencies[0] / (2 * np.pi) for trap in (motion.first, motion.last))
        # A well with both frequencies is the one that was turned.
        made, asked = max(last, key=lambda pair: all(pair[1].frequencies))
        along, across, _ = asked.lab_axes @ made.axes[0, 0]
        return Score(
            float(strayed[:, target.promise.kept].max(initial=0)),
            float(power[..., modes:-1].sum(axis=(1, 2)).max()),
            float(power[..., -1].sum(axis=1).max()),
            frequency_error,
            axis_error,
            position_error,
            max(
                abs(
                    (trap.centres[0, 0] - well.point)
                    @ Route(motion.model.cells, target.travel).of(well).frame[0]
                )
                for trap, well in first + last
            )
            if target.travel is not None
            else 0.0,
            end_angle=float(np.arctan(across / along)) if all(asked.frequencies) else 0.0,
            start_frequencies=tuple(start[target.listing(start)].tolist()),
            end_frequencies=tuple(end[self.listing].tolist()),
            start_positions=motion.first.centres[0].tolist(),
            end_positions=motion.last.centres[0].tolist(),
            displacements=tuple(self.misses[:, self.listing, -1].mean(axis=0).tolist()),
        )

    def _wells(self, end: int) -> list[tuple[StaticTrap, Well]]:
        motion, asked = self.motion, self.target.traps[end]
        if len(motion.model.ions) == 1 and asked.exact_well:
            return [((motion.first, motion.last)[end], asked.exact_well)]
        return list(zip(lone_traps(motion.model, motion.samples[0, end], asked), asked.wells, strict=True))


def as_real(entries: ComplexArray) -> Array:
    """Each entry along the last axis as its real and its imaginary part."""
    return np.ascontiguousarray(entries).view(float)


def _errors(trap: StaticTrap, asked: Well) -> tuple[float, float, float]:
    """The errors of one well's frequencies, axes and position."""
    stated = np.flatnonzero(asked.frequencies)
    tilt = np.linalg.norm(np.cross(trap.axes[0, stated], asked.lab_axes[stated]), axis=1).max()
    return (
        np.abs(trap.frequencies[0, stated] / np.array(asked.frequencies)[stated] - 1).max(),
        np.arcsin(min(1.0, tilt)),
        float(np.linalg.norm(trap.centres[0, 0] - asked.point)),
    )


def _undo_ideal(ideal: ModeMap, played: ComplexArray) -> ComplexArray:
    """The inverse (6, 6) of a lone ion's ideal evolution, with each mode's free turn fitted to `played`.

    Lines delay a waveform and other tools pad it, and neither is an error.
    """
    inverse = np.eye(6, dtype=complex)
    in_plane = np.ix_([0, 1, 3, 4], [0, 1, 3, 4])
    inverse[in_plane] = np.block(
        [[ideal.alpha.conj().T, -ideal.beta.T], [-ideal.beta.conj().T, ideal.alpha.T]]
    )
    rows, columns, weights = Promise.unchanged(3).entries
    rows, columns, weights = rows[:-3], columns[:-3], weights[:-3]

    def undo(turns: Array) -> ComplexArray:
        return np.exp(1j * turns @ np.array([[1, 0, 0, -1, 0, 0], [0, 1, 0, 0, -1, 0]]))[..., None] * inverse

    def misses(turns: Array) -> Array:
        return as_real((played @ undo(turns))[..., rows, columns] * weights)

    angles = np.arange(16) * np.pi / 8
    grid = np.stack(np.meshgrid(angles[:8], angles), axis=-1).reshape(-1, 2)
    start = grid[np.argmin((misses(grid) ** 2).sum(axis=1))]
    return undo(least_squares(misses, start, method="lm", xtol=1e-14, ftol=1e-14).x)
