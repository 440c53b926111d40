"""The compiled integrator: ions in the trap's field with the full RF drive, and small departures from that.

It is the symplectic sixth-order splitting of Blanes and Moan (2002), so the map of the departures is exactly
the derivative of the path's. A *state* (2, 3 × ions, columns, 8) has the positions and the velocities. Its
first column is the ions' own, and any others are its derivatives by the state at the start (see `clusters`).
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.model import forces
from waveforms.model.forces import CUBIC_TERMS, Field, FieldErrors, place_errors
from waveforms.model.lanes import LANES, kernel, lanes, subroutine

_KICKS = [0.0414649985182624, 0.198128671918067, -0.0400061921041533, 0.0752539843015807, -0.0115113874206879]
_DRIFTS = [0.123229775946271, 0.290553797799558, -0.127049212625417, -0.246331761062075, 0.357208872795928]
KICKS = np.array([*_KICKS, 0.5 - sum(_KICKS), 0.5 - sum(_KICKS), *_KICKS[::-1]])
DRIFTS = np.array([*_DRIFTS, 1 - 2 * sum(_DRIFTS), *_DRIFTS[::-1], 0])
NODES = np.cumsum(DRIFTS) - DRIFTS
MOMENTS = 4
"""Within a step, a line's voltage is this many Legendre polynomials."""
_LEGENDRE = legvander(2 * NODES - 1, MOMENTS - 1)


@lru_cache(maxsize=64)
def rf_turns(angle: float) -> Array:
    """The cosine and the sine (nodes + 1, 2) of the RF's turn to each node, and of a whole step's `angle`.

    Those of the nodes are scaled so that the steps make the exact pseudopotential, whose error would
    otherwise be the largest by far.
    """
    waves = np.exp(1j * angle * NODES)
    speeds = np.cumsum(KICKS * waves)
    places = np.cumsum(np.append(0, DRIFTS * speeds))
    speed = speeds[-1] / (waves[-1] - 1)
    micromotion = (speed + places[-1]) / (waves[-1] - 1) + speed * NODES + places[:-1]
    turns = np.append(waves / np.sqrt(-(angle**2) * (KICKS * micromotion / waves).sum().real), waves[-1])
    return np.column_stack([turns.real, turns.imag])


class Ions(NamedTuple):
    """`coulomb` (ions, ions, 4) is q q′ / 4πε₀, and then the stretches of `forces.averaged_coulomb`.

    `clusters` (ions,) has the cluster of each ion.
    """

    masses: Array
    charges: Array
    coulomb: Array
    clusters: NDArray[np.int64]


class Drive(NamedTuple):
    """The `volts` (steps, lines, moments, 8), the `stray` gradient (3, 8), and the RF.

    `wave` (2, 8) is the RF's cosine and sine, times its relative amplitude, and moves on with each `step`
    (s). `turns` are its `rf_turns`. There are `substeps` in a sample, and `elapsed` steps came before these.
    """

    volts: Array
    stray: Array
    wave: Array
    turns: Array
    step: float
    substeps: int
    elapsed: int


class Track(NamedTuple):
    """What is kept of the start of each step, unless an array is empty.

    `positions` (steps, 3 × ions, columns, 8) are the state's, and `cells` (steps, ions) index the field's.
    `derivatives` (steps, ions, 2, 19, 8) are those of the static potential, and of the RF's amplitude.
    """

    positions: Array
    cells: NDArray[np.int64]
    derivatives: Array


class Workspace(NamedTuple):
    """`terms` (ions, moments + 3, 49, 8) has the static ones by moment, the RF's, and their sum at a node.

    Its last row is for the two factors of `forces.averaged`. Each ion's cell is `cells[ion]` at the place
    `places[ion]` in the field, which is −1 if it is missing. `lost` (8,) has the number, from 1, of the ion
    that each lane has lost.
    """

    terms: Array
    cells: NDArray[np.int64]
    places: NDArray[np.int64]
    centres: Array
    lost: Array


@kernel
def advance(
    state: Array,
    first: int,
    ions: Ions,
    drive: Drive,
    field: Field,
    errors: FieldErrors,
    work: Workspace,
    track: Track,
    averaged_drive: float | None,
) -> int:
    """Take the steps from `first` on. Returns how far it got before a cell was missing, or all were lost.

    With an `averaged_drive` (rad/s) the RF stands still, with its amplitude as the wave's sine.
    """
    position, velocity = lanes(state)[0], lanes(state)[1]
    terms, wave, count = lanes(work.terms), lanes(drive.wave), len(ions.masses)
    for step in range(first, len(drive.volts)):
        if not _locate(state, field, work):
            return step
        for ion in range(count):
            _sum_lines(ion, step, drive, field, errors, work)
            if averaged_drive is not None:
                terms[ion, MOMENTS + 2, 0] = ions.charges[ion] / ions.masses[ion] / averaged_drive**2
                terms[ion, MOMENTS + 2, 1] = wave[1]
        if len(track.positions):
            _record(step, position, field, work, track)
        for node in range(len(KICKS)):
            kick, cosine = KICKS[node] * drive.step, wave[0] * drive.turns[node, 0]
            cosine -= wave[1] * drive.turns[node, 1]
            for ion in range(count):
                now, at = terms[ion, MOMENTS + 1], 3 * ion
                _at_node(terms[ion], node, cosine, field.used)
                x, y = position[at, 0] - work.centres[ion, 0], position[at + 1, 0] - work.centres[ion, 1]
                z = position[at + 2, 0] - work.centres[ion, 2]
                if averaged_drive is None:
                    derivatives = (
                        forces.full(now, x, y, z) if field.used > CUBIC_TERMS else forces.cubic(now, x, y, z)
                    )
                else:
                    derivatives = forces.averaged(terms[ion, MOMENTS], x, y, z)
                weight = kick * ions.charges[ion] / ions.masses[ion]
                _kick(position, velocity, position.shape[1], derivatives, at, weight, -1, 0.0)
                for other in range(ion):
                    to = 3 * other
                    x, y = position[at, 0] - position[to, 0], position[at + 1, 0] - position[to + 1, 0]
                    z = position[at + 2, 0] - position[to + 2, 0]
                    if averaged_drive is None:
                        derivatives = forces.coulomb(ions.coulomb[ion, other], x, y, z)
                    else:
                        derivatives = forces.averaged_coulomb(ions.coulomb[ion, other], x, y, z)
                    columns = position.shape[1] if ions.clusters[ion] == ions.clusters[other] else 1
                    weight, recoil = kick / ions.masses[ion], kick / ions.masses[other]
                    _kick(position, velocity, columns, derivatives, at, weight, to, recoil)
            for axis in range(3 * count):
                for column in range(position.shape[1]):
                    position[axis, column] += DRIFTS[node] * drive.step * velocity[axis, column]
        cosine = wave[0] * drive.turns[-1, 0] - wave[1] * drive.turns[-1, 1]
        wave[1] = wave[1] * drive.turns[-1, 0] + wave[0] * drive.turns[-1, 1]
        wave[0] = cosine
    return len(drive.volts)


@subroutine
def _locate(state: Array, field: Field, work: Workspace) -> bool:
    """Find the cell amid each ion's lanes. A lane that strays from it is lost, and follows another."""
    for _ in range(LANES):
        farthest, nearest, culprit, most, least = 0, 0, 0, -1.0, math.inf
        for axis in range(state.shape[1] if field.spacing else 0):
            mean = 0.0
            for lane in range(LANES):
                mean += state[0, axis, 0, lane] / LANES
            ion, along = axis // 3, axis % 3
            cell = math.floor((mean - field.origin[along]) / field.spacing + 0.5) if abs(mean) < 1 else 0
            if cell != work.cells[ion, along]:
                work.cells[ion, along], work.places[ion] = cell, -1
                work.centres[ion, along] = field.origin[along] + cell * field.spacing
        for lane in range(LANES):
            widest = 0.0
            for ion in range(len(work.places)):
                square = 0.0
                for along in range(3):
                    square += (state[0, 3 * ion + along, 0, lane] - work.centres[ion, along]) ** 2
                square = square if square < 1 else math.inf
                widest = max(widest, square)
                if square > most:
                    farthest, culprit, most = lane, ion, square
            if widest < least and not work.lost[lane]:
                nearest, least = lane, widest
        if most < field.reach**2:
            break
        work.lost[farthest] = work.lost[farthest] or culprit + 1
        if nearest == farthest or least == math.inf:
            for lane in range(LANES):
                work.lost[lane] = work.lost[lane] or culprit + 1
            return False
        for axis in range(state.shape[1]):
            for column in range(state.shape[2]):
                for kind in range(2):
                    state[kind, axis, column, farthest] = state[kind, axis, column, nearest]
    found = True
    for ion in range(len(work.places)):
        for place in range(len(field.cells) if work.places[ion] < 0 else 0):
            known, wanted = field.cells[place], work.cells[ion]
            if known[0] == wanted[0] and known[1] == wanted[1] and known[2] == wanted[2]:
                work.places[ion] = place
        found = found and work.places[ion] >= 0
    return found


@subroutine
def _sum_lines(ion: int, step: int, drive: Drive, field: Field, errors: FieldErrors, work: Workspace) -> None:
    """The terms of all lines together. Beyond the curvature they are small, and two moments are enough."""
    volts, terms, table = lanes(drive.volts)[step], lanes(work.terms)[ion], field.terms[work.places[ion]]
    stray, count = lanes(drive.stray), len(volts)
    for term in range(field.used):
        zero = 0.0 * stray[0]
        mean, slope, bend, twist = zero + table[count, term], zero, zero, zero
        if term < 9:
            for line in range(count):
                mean += table[line, term] * volts[line, 0]
                slope += table[line, term] * volts[line, 1]
                bend += table[line, term] * volts[line, 2]
                twist += table[line, term] * volts[line, 3]
        else:
            for line in range(count):
                mean += table[line, term] * volts[line, 0]
                slope += table[line, term] * volts[line, 1]
        terms[0, term] = mean + stray[term] if term < 3 else mean
        terms[1, term], terms[2, term], terms[3, term] = slope, bend, twist
        terms[MOMENTS, term] = zero + table[count + 1, term]
    if len(errors.shares):
        place_errors(
            errors, ion, (drive.elapsed + step) // drive.substeps, work.places[ion], work.centres[ion]
        )
        wrong = lanes(errors.terms)[ion]
        for term in range(CUBIC_TERMS):
            terms[0, term] += wrong[count, term]
            terms[MOMENTS, term] += wrong[count + 1, term]
            for line in range(count):
                terms[0, term] += wrong[line, term] * volts[line, 0]
                terms[1, term] += wrong[line, term] * volts[line, 1]


@subroutine
def _at_node(terms: Any, node: int, cosine: Any, count: int) -> None:
    for term in range(count):
        now = terms[0, term] + _LEGENDRE[node, 1] * terms[1, term] + cosine * terms[MOMENTS, term]
        if term < 9:
            now += _LEGENDRE[node, 2] * terms[2, term] + _LEGENDRE[node, 3] * terms[3, term]
        terms[MOMENTS + 1, term] = now


@subroutine
def _kick(
    position: Any,
    velocity: Any,
    columns: int,
    derivatives: Any,
    at: int,
    weight: float,
    to: int,
    recoil: float,
) -> None:
    """Change the velocities by an energy's `derivatives`.

    The energy depends on the position `at`, less the position `to`, if any.
    """
    for column in range(columns):
        a, b, c = derivatives[0], derivatives[1], derivatives[2]
        if column:
            x, y, z = position[at, column], position[at + 1, column], position[at + 2, column]
            if to >= 0:
                x, y, z = x - position[to, column], y - position[to + 1, column], z - position[to + 2, column]
            a, b = (
                derivatives[3] * x + derivatives[4] * y + derivatives[5] * z,
                derivatives[4] * x + derivatives[6] * y + derivatives[7] * z,
            )
            c = derivatives[5] * x + derivatives[7] * y + derivatives[8] * z
        velocity[at, column] -= weight * a
        velocity[at + 1, column] -= weight * b
        velocity[at + 2, column] -= weight * c
        if to >= 0:
            velocity[to, column] += recoil * a
            velocity[to + 1, column] += recoil * b
            velocity[to + 2, column] += recoil * c


@subroutine
def _record(step: int, position: Any, field: Field, work: Workspace, track: Track) -> None:
    kept, derivatives = lanes(track.positions), lanes(track.derivatives)
    for axis in range(position.shape[0]):
        for column in range(position.shape[1]):
            kept[step, axis, column] = position[axis, column]
    for ion in range(len(work.places)):
        track.cells[step, ion] = work.places[ion]
        terms, at = lanes(work.terms)[ion], 3 * ion
        x, y = position[at, 0] - work.centres[ion, 0], position[at + 1, 0] - work.centres[ion, 1]
        z = position[at + 2, 0] - work.centres[ion, 2]
        for kind in range(2 if len(derivatives) else 0):
            _at_node(terms, 0, 0.0 * x, field.used)
            found = forces.full_to_third(terms[MOMENTS + 1 - kind], x, y, z)
            for term in range(19):
                derivatives[step, ion, kind, term] = found[term]
