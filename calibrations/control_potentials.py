"""Potentials along a trap's axis, from volts per multipole or from derivatives at positions on it.

Rings of point sources surround the axis. The five lowest harmonics around a ring each make their own terms
on the axis, so each is fitted alone.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from calibrations.arrays import Array
from calibrations.calibration import Calibration
from calibrations.errors import CalibrationError
from calibrations.multipoles import terms_of
from calibrations.sources import SourcePotentials, smooth_fit

_TURNS = np.arange(8) * np.pi / 4
# Each harmonic, and the `multipoles.TERMS` that it makes on an axis along z.
_HARMONICS = (
    (np.ones(8), [2, 4]),
    (np.cos(_TURNS), [0, 7]),
    (np.sin(_TURNS), [1, 6]),
    (np.cos(2 * _TURNS), [3]),
    (np.sin(2 * _TURNS), [5]),
)
_RINGS_PER_RADIUS, _MOST_RINGS = 6, 1500
_MOST_EQUATIONS = 2000
_RIDGES = np.logspace(-12, 0, 7)
# Nothing beyond the quadrupoles is known across the axis, so they hold only this many heights from it.
_ACROSS = 0.05
# In heights. Rings that lie farther out than the electrodes cannot follow their potentials.
_LINE_RADIUS = 0.8


@dataclass(frozen=True, eq=False)
class ControlPotentials(SourcePotentials):
    """They say what the source's own patterns do on the axis, and nothing of the RF.

    `detour` is the most by which the least voltages that make a multipole differ from its pattern, as a share
    of it. The patterns leave open what that difference does, so it is about the error of such voltages.
    """

    detour: float = 0.0
    transport_only = True


def fit_axis(
    calibrations: Sequence[Calibration], positions: Array, axis: int, origin: float
) -> tuple[ControlPotentials, float]:
    """Join `calibrations` that each have a `span`, at rising `positions` (m) along the coordinate `axis`.

    Also gives the most by which a pattern misses its multipole at a position, as a share of it.
    """
    gradients = np.array([local.gradient for local in calibrations])
    curvatures = np.array([local.curvature for local in calibrations])
    _require_axis(gradients, curvatures, positions, axis)
    height = float(np.median([local.height for local in calibrations]))
    radius = max(height, float(np.diff(positions).max()))
    stated, sources, designs = _rings(gradients, curvatures, positions, axis, radius)
    patterns = np.array([local.span for local in calibrations], dtype=float).mT
    patterns /= np.linalg.norm(patterns, axis=2, keepdims=True)
    # Positions that are far apart cannot tell noise from signal.
    ridges = _RIDGES if np.diff(positions).min() < 0.25 * radius else _RIDGES[2:3]

    found, made = [], np.zeros_like(stated)
    for design, (_, terms) in zip(designs, _HARMONICS, strict=True):
        found.append(_fit(design, stated[..., terms], patterns, ridges))
        made[..., terms] = (design @ found[-1]).mT
    misses = np.linalg.norm(patterns @ (made - stated), axis=2) / np.linalg.norm(patterns @ stated, axis=2)
    detours = np.linalg.norm(patterns - patterns @ made @ np.linalg.pinv(made, rtol=1e-6), axis=2)

    potentials = _potentials(
        calibrations[0].electrodes, positions, axis, origin, height, radius, sources, found
    )
    return replace(potentials, detour=float(detours.max())), float(misses.max())


def fit_line(
    electrodes: tuple[str, ...],
    gradients: Array,
    curvatures: Array,
    positions: Array,
    axis: int,
    origin: float,
) -> tuple[ControlPotentials, float]:
    """Join `gradients` (n, electrodes, 3) and `curvatures` (n, electrodes, 3, 3) at rising `positions` (m).

    Also gives the worst electrode's rms miss of a value that the fit leaves out, as a share of the strongest.
    """
    strengths = np.linalg.norm(curvatures.reshape(len(positions), -1), axis=1)
    fields = np.linalg.norm(gradients.reshape(len(positions), -1), axis=1)
    # Beyond the electrodes' ends the ratio grows, so only the strong positions count.
    strong = strengths > 0.5 * strengths.max()
    if not strong.any() or not (height := float(np.median(2 * fields[strong] / strengths[strong]))):
        raise CalibrationError("The derivatives are zero. Save those of 1 V on each electrode.")
    radius = max(_LINE_RADIUS * height, float(np.diff(positions).max()))
    # More positions than twice the rings add only time.
    steps = np.floor(2 * _RINGS_PER_RADIUS * positions / radius)
    some = np.union1d(np.unique(steps, return_index=True)[1], [len(positions) - 1])
    stated, sources, designs = _rings(gradients[some], curvatures[some], positions[some], axis, radius)
    found, squares = [], np.zeros(len(electrodes))
    for design, (_, terms) in zip(designs, _HARMONICS, strict=True):
        values = stated[..., terms].mT.reshape(-1, len(electrodes))
        weights, misses = smooth_fit(design.reshape(len(values), -1), values)
        found.append(weights)
        squares += (misses**2).sum(axis=0)
    residual = float(np.sqrt(squares.max() / (stated**2).sum(axis=(0, 2)).max()))
    return _potentials(electrodes, positions, axis, origin, height, radius, sources, found), residual


def _rings(
    gradients: Array, curvatures: Array, positions: Array, axis: int, radius: float
) -> tuple[Array, Array, list[Array]]:
    """In radii and with the axis along z: the stated terms, the sources, and what each harmonic makes.

    Their shapes are (positions, electrodes, 8), (rings, turns, 3) and (positions, its terms, rings).
    """
    frame = np.roll(np.arange(3), 2 - axis)
    stated = terms_of(radius * gradients[..., frame], radius**2 * curvatures[..., frame[:, None], frame])
    along = positions / radius
    count = int(_RINGS_PER_RADIUS * (np.ptp(along) + 4))
    if count > _MOST_RINGS:
        raise CalibrationError(f"The positions span {np.ptp(positions):.3g} m. Check their unit.")
    rings = np.linspace(along[0] - 2, along[-1] + 2, count)
    sources = np.stack(np.broadcast_arrays(np.cos(_TURNS), np.sin(_TURNS), rings[:, None]), axis=-1)
    unit_terms = _unit_terms(along, sources)
    designs = [np.einsum("krst,s->ktr", unit_terms[..., terms], harmonic) for harmonic, terms in _HARMONICS]
    return stated, sources, designs


def _potentials(
    electrodes: tuple[str, ...],
    positions: Array,
    axis: int,
    origin: float,
    height: float,
    radius: float,
    sources: Array,
    found: Sequence[Array],
) -> ControlPotentials:
    """From the weights (rings, electrodes) that were `found` for each harmonic."""
    weights = np.einsum("hre,hs->rse", found, [harmonic for harmonic, _ in _HARMONICS])
    normals, reach = np.vstack([np.eye(3), -np.eye(3)]), np.full(6, _ACROSS * height)
    reach[[axis, axis + 3]] = positions[-1], -positions[0]
    return ControlPotentials(
        electrodes,
        origin * np.eye(3)[axis] + 0,
        height,
        radius * np.roll(sources.reshape(-1, 3), axis - 2, axis=1),
        radius * np.pad(weights.reshape(-1, len(electrodes)), ((0, 0), (0, 1))),
        np.column_stack([normals, -reach]),
    )


def _unit_terms(along: Array, sources: Array) -> Array:
    """The terms (positions, rings, turns, 8) of one over the distance to each source."""
    terms = []
    for position in along:
        away = sources - [0, 0, position]
        distance = np.linalg.norm(away, axis=-1, keepdims=True)
        # The curvature's part along the identity is a trace, which `terms_of` leaves out.
        terms.append(terms_of(away / distance**3, 3 * (away / distance**5)[..., None] * away[..., None, :]))
    return np.array(terms)


def _fit(design: Array, stated: Array, patterns: Array, ridges: Array) -> Array:
    """Weights (rings, electrodes) for `stated` (positions, electrodes, terms), exact along the `patterns`.

    What is stated holds only for those (positions, patterns, electrodes). The rest need not be smooth, so a
    smooth fit comes first, and then the least change with which each pattern does what it should.
    """
    weights = smooth_fit(design.reshape(-1, design.shape[2]), stated.mT.reshape(-1, stated.shape[1]))[0]
    misses = patterns @ (stated - (design @ weights).mT)
    some = np.unique(np.linspace(0, len(design) - 1, _MOST_EQUATIONS // misses[0].size).round().astype(int))
    design, patterns, misses = design[some], patterns[some], misses[some]
    overlaps = (np.tensordot(columns, columns, (2, 2)) for columns in (patterns, design))
    gram = np.einsum("kmln,ktlu->kmtlnu", *overlaps).reshape(misses.size, -1)

    def solve(ridge: float) -> tuple[float, Array]:
        """How unlikely the misses are under this ridge, and the solution."""
        factor = scipy.linalg.cho_factor(
            gram + ridge * gram.diagonal().max() * np.eye(len(gram)), overwrite_a=True
        )
        forces = scipy.linalg.cho_solve(factor, misses.ravel())
        size = forces @ misses.ravel() + 1e-300
        return len(gram) * np.log(size) + 2 * np.log(factor[0].diagonal()).sum(), forces.reshape(misses.shape)

    forces = min(map(solve, ridges), key=lambda solved: solved[0])[1]
    return weights + np.einsum("kmt,ktr,kme->re", forces, design, patterns, optimize=True)


def _require_axis(gradients: Array, curvatures: Array, positions: Array, axis: int) -> None:
    """From one position to the next the field changes by the curvature. That shows the axis and unit."""
    change = np.diff(gradients, axis=0).ravel()
    steps = (curvatures[1:] + curvatures[:-1]) / 2 * np.diff(positions)[:, None, None, None]
    expected = steps.reshape(-1, 3)
    sizes = np.linalg.norm(expected, axis=0)
    likeness = change @ expected / (np.linalg.norm(change) * sizes + 1e-300)
    best = int(np.abs(likeness).argmax())
    if abs(likeness[best]) < 0.9:
        return
    if best != axis:
        raise CalibrationError(
            f"The fields change with the position as they would along {'xyz'[best]}, not along "
            f"{'xyz'[axis]}. Give --axis {'xyz'[best]}."
        )
    if not 0.6 < (ratio := likeness[best] * np.linalg.norm(change) / sizes[best]) < 1.6:
        raise CalibrationError(
            f"From one position to the next, the fields change {ratio:.2g} times as much as the curvatures "
            "say. Check the unit and the direction of the positions, --length-unit and --convention."
        )
