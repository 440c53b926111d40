"""An experiment after it has been read: SI floats, with frequencies in Hz and angles in radians."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

from calibrations.calibration import Calibration, Ion
from hardware.rig import Rig
from waveforms.arrays import Array, Pair

USUAL_SETTLING = 2.9e-6
"""The time, in s, that may be added to a move of a few microseconds."""


@dataclass(frozen=True)
class Rotation:
    """Turn the trap by `angle`, each mode keeping its quanta. A `duration` of None asks for the fastest.

    `frequencies` are those at the start; after the first step they may be left out. `translation` (m) is
    along the two axes of the plane. `root` counts the perfect transfers from the least |λ|, and `smoothness`
    is how many derivatives of M vanish at the ends. `position` (m) is along the trap's axis.
    """

    duration: float | None
    angle: float
    frequencies: Pair | None = None
    final_frequencies: Pair | None = None
    translation: Pair = (0.0, 0.0)
    root: int = 1
    smoothness: int = 0
    position: float | None = None


@dataclass(frozen=True)
class Swap:
    """Exchange the quanta of the two modes, and end in the trap of the start."""

    duration: float
    frequencies: Pair | None = None
    smoothness: int = 0
    position: float | None = None


@dataclass(frozen=True)
class Expansion:
    """Change the two frequencies, with the axes at rest."""

    duration: float
    final_frequencies: Pair
    frequencies: Pair | None = None
    smoothness: int = 0
    position: float | None = None


@dataclass(frozen=True, eq=False)
class Table:
    """The user's own M(t): `curvature` (rows, 2, 2) in rad²/s², at `time` (rows) rising from 0."""

    time: Array
    curvature: Array


@dataclass(frozen=True)
class Shuttle:
    """Move wells along the RF null, from the positions `start` to the positions `end` (m): one or two each.

    The axial `frequencies` are those at the start, one for all wells or one each. What the step before
    settles may be None. A `duration` of None asks for the fastest. `radial_frequency` is that of a single
    well across the axis, in the protocol's plane. `bias` is as in a `Move`.
    """

    duration: float | None
    start: tuple[float, ...] | None
    end: tuple[float, ...] | None
    frequencies: tuple[float, ...] | None = None
    final_frequencies: tuple[float, ...] | None = None
    radial_frequency: float | None = None
    smoothness: int = 0
    bias: float = 0.0


class Transport(Shuttle):
    """Carry the well, or both wells."""


class Separation(Shuttle):
    """One well becomes two."""


class Merge(Shuttle):
    """Two wells become one."""


class Exchange(Shuttle):
    """Two ions in separate wells exchange their axial quanta, and end in the first trap."""


@dataclass(frozen=True)
class StatedWell:
    """The `ions` (indices from 0) by rising position, in a well at a `position` along the axis or in the
    chip.

    `frequency` is axial, for its lowest-numbered ion alone. What is None is the tool's choice. `tilt` is the
    direction of the slower radial mode, `depth` is in eV, and the `field` (V/m) is added to the finished
    well.
    """

    ions: tuple[int, ...]
    position: float | Pair
    frequency: float
    tilt: float | None = None
    radial_splitting: float | None = None
    radial_frequency: float | None = None
    depth: float | None = None
    field: tuple[float, float, float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Move:
    """Whatever leads from the wells `start`, or those that the step before leaves, to the wells `end`.

    `bias` (V/m) is an axial field at the softest point of each split or merge.
    """

    duration: float | None
    start: tuple[StatedWell, ...] | None
    end: tuple[StatedWell, ...]
    smoothness: int = 0
    bias: float = 0.0


@dataclass(frozen=True)
class Hold:
    """Keep the trap as it is, which is in the wells `at` if those are stated."""

    duration: float
    at: tuple[StatedWell, ...] | None = None


@dataclass(frozen=True)
class Wait:
    """Keep the trap as it is until the next trigger."""


@dataclass(frozen=True)
class Return:
    """Go back to the first trap without excitation, by default in as long as the moves before it took."""

    duration: float | None = None


Step = Rotation | Swap | Expansion | Table | Shuttle | Move | Hold | Wait | Return


def asks_fastest(step: Step) -> bool:
    return not isinstance(step, Table | Wait | Return) and step.duration is None


@dataclass(frozen=True)
class Tolerances:
    """How well the rig is known: standard deviations, in SI units or as fractions.

    `nonlinearity` is in DAC steps, `noise` in V/√Hz, and `heating` in quanta a second at 1 MHz. `rf_noise`
    is the one-sided density of the RF amplitude's relative noise at the modes' frequencies, in 1/√Hz.
    """

    gain: float = 1e-3
    cutoff: float = 1e-2
    offset: float = 0.0
    delay: float = 0.0
    rf_amplitude: float = 0.0
    field: float = 0.0
    stray_field: float = 0.0
    curvature: float = 0.0
    nonlinearity: float = 0.0
    jitter: float = 0.0
    noise: float = 0.0
    heating: float = 0.0
    rf_noise: float = 0.0


@dataclass(frozen=True, eq=False)
class Experiment:
    """All that a build needs. The rig's lines are in the order of the calibration's electrodes.

    Unless a layout says otherwise, the `ions` are in the order of rising position. `layouts` has those with
    names. `plane` and `axis` are indices of lab axes.
    `extra_time` (s) asks for a robust waveform. `correction` holds
    the complex displacements that were measured, one entry for each round, as (part, mode) → amplitude.
    `document` is the same content as plain data that needs no other file, and `hashes` has the SHA-256 of
    each input. `origin` names the experiment in messages, and `files` are the full paths that were read.
    """

    ions: tuple[Ion, ...]
    calibration: Calibration
    rig: Rig
    protocol: tuple[Step, ...]
    layouts: Mapping[str, tuple[StatedWell, ...]] = field(default_factory=dict)
    plane: tuple[int, int] = (0, 1)
    axis: int = 0
    repulsive: Literal["refuse", "warn", "allow"] = "refuse"
    refine: bool = True
    error_limit: float = 1e-4
    frequency_limit: float = 5e-3
    expected_limit: float | None = None
    max_settling: float | None = None
    tolerances: Tolerances = Tolerances()
    extra_time: float | None = None
    correction: tuple[Mapping[tuple[int, int], complex], ...] = ()
    document: Mapping[str, Any] = field(default_factory=dict, repr=False)
    hashes: Mapping[str, str] = field(default_factory=dict, repr=False)
    warnings: tuple[str, ...] = ()
    origin: str = "experiment"
    files: tuple[Path, ...] = field(default=(), repr=False)

    @property
    def ion(self) -> Ion:
        """The first, for which frequencies are stated."""
        return self.ions[0]


def with_durations(experiment: Experiment, durations: Mapping[int, float]) -> Experiment:
    """With other `durations` (s) for the steps of those indices."""
    changes: dict[int, Any] = {index: {"duration": duration} for index, duration in durations.items()}
    steps = (
        replace(step, **changes[index]) if index in changes else step
        for index, step in enumerate(experiment.protocol)
    )
    return replace(experiment, protocol=tuple(steps))
