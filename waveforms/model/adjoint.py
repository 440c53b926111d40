"""The compiled derivatives of the ions' last state by every voltage, in one pass backwards through a track.

With X(t) the positions' derivatives by the first state, and A the inverse of the symplectic form, a change of
the energy U(r, t) changes the last state by Φ A g and the map Φ by Φ A S, where

    g = −∫ Xᵀ δU′ dt,    S = −∫ Xᵀ (δU″ + U‴ δr) X dt.

The *outputs* are g, and then the upper triangle of S. The term in U‴ matters wherever the path moves through
a field that is not quadratic, such as another ion's.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from waveforms.arrays import Array
from waveforms.model import forces
from waveforms.model.forces import CUBIC_TERMS, THIRD, Field, FieldErrors, place_errors
from waveforms.model.lanes import kernel, lanes, subroutine
from waveforms.model.stepping import Ions, Track

_ROWS, _COLUMNS = np.triu_indices(3)


class Edges(NamedTuple):
    """The outputs (lanes, edges, channels, outputs) per volt of an edge on a channel, which are `found`.

    Edge n reaches a line in the step `first` + n × `spacing` + `delays` (lines, 8). There, the output is
    `near` (lines, 4, 8) times the integrand at the four nearest steps, plus `far` (lines, poles, 2, 8) times
    its sums over all later ones, which shrink by `decays` (lines, poles, 2, 8) in each step.
    Only the `lines` that are listed count, each for its entry in `channels`.
    """

    found: Array
    first: int
    spacing: int
    delays: Array
    lines: NDArray[np.int64]
    channels: NDArray[np.int64]
    near: Array
    far: Array
    decays: Array


class Sums(NamedTuple):
    """What goes from each step to the one before, and room for the work.

    `cubic` (pairs, 6 × ions, 8) is ∫ U‴ X X X, `recent` (lines, 4, outputs, 8) the last integrands, and
    `later` (lines, poles, 2, outputs, 8) their sums. `per_term` (ions, outputs, 9, 8) is the integrand per
    unit of gradient and curvature at each ion, `apart` (3, 6 × ions, 8) the X of an ion or of a pair's
    distance, and `edge` (outputs, 8) one result.
    """

    cubic: Array
    recent: Array
    later: Array
    per_term: Array
    apart: Array
    edge: Array
    centre: Array


@kernel
def sweep_back(
    track: Track,
    elapsed: int,
    substeps: int,
    weights: Array,
    cosines: Array,
    ions: Ions,
    field: Field,
    errors: FieldErrors,
    edges: Edges,
    sums: Sums,
) -> None:
    """Go backwards through a `track` that starts after `elapsed` steps, with the RF's `cosines` (steps, 8).

    `weights` (steps, 2) are the step, and that times the share of the lines' response that is kept.
    """
    positions, per_term, recent = lanes(track.positions), lanes(sums.per_term), lanes(sums.recent)
    outputs, count = per_term.shape[1], len(ions.masses)
    for step in range(len(weights) - 1, -1, -1):
        position, slot = positions[step], (elapsed + step) % 4
        for ion in range(count):
            for column in range(6 * count):
                for axis in range(3):
                    per_term[ion, column, axis] = -1.0 * position[3 * ion + axis, column + 1]
        if outputs > 6 * count:
            _map_terms(
                position, lanes(track.derivatives)[step], lanes(cosines)[step], weights[step, 0], ions, sums
            )
        for line in edges.lines:
            _age(line, slot, edges, sums)
        for ion in range(count):
            place, weight = track.cells[step, ion], weights[step, 1] * ions.charges[ion]
            for axis in range(3):
                sums.centre[axis] = field.origin[axis] + field.spacing * field.cells[place, axis]
            x, y = position[3 * ion, 0] - sums.centre[0], position[3 * ion + 1, 0] - sums.centre[1]
            z = position[3 * ion + 2, 0] - sums.centre[2]
            if len(errors.shares):
                place_errors(errors, ion, (elapsed + step) // substeps, place, sums.centre)
            for line in edges.lines:
                table, integrand = field.terms[place, line], recent[line, slot]
                if outputs > 6 * count and field.used > CUBIC_TERMS:
                    _add(integrand, per_term[ion], forces.full(table, x, y, z), weight, 6 * count)
                elif field.used > CUBIC_TERMS:
                    _add_gradient(integrand, per_term[ion], forces.full_gradient(table, x, y, z), weight)
                else:
                    _add(integrand, per_term[ion], forces.cubic(table, x, y, z), weight, 6 * count)
                if len(errors.shares):
                    wrong = forces.cubic(lanes(errors.terms)[ion, line], x, y, z)
                    _add(integrand, per_term[ion], wrong, weight, 6 * count)
        for line in edges.lines:
            _emit(line, elapsed + step, edges, sums)


@subroutine
def _add_gradient(integrand: Any, per_term: Any, gradient: Any, weight: float) -> None:
    x, y, z = weight * gradient[0], weight * gradient[1], weight * gradient[2]
    for output in range(len(integrand)):
        integrand[output] += x * per_term[output, 0] + y * per_term[output, 1] + z * per_term[output, 2]


@subroutine
def _add(integrand: Any, per_term: Any, terms: Any, weight: float, shifts: int) -> None:
    for output in range(len(integrand)):
        total = (
            terms[0] * per_term[output, 0] + terms[1] * per_term[output, 1] + terms[2] * per_term[output, 2]
        )
        if output >= shifts:
            total += (
                terms[3] * per_term[output, 3]
                + terms[4] * per_term[output, 4]
                + terms[5] * per_term[output, 5]
            )
            total += (
                terms[6] * per_term[output, 6]
                + terms[7] * per_term[output, 7]
                + terms[8] * per_term[output, 8]
            )
        integrand[output] += weight * total


@subroutine
def _map_terms(position: Any, derivatives: Any, cosine: Any, step: float, ions: Ions, sums: Sums) -> None:
    """The integrands of S, and this step's share of ∫ U‴ X X X."""
    cubic, per_term, apart, third = (
        lanes(sums.cubic),
        lanes(sums.per_term),
        lanes(sums.apart),
        lanes(sums.edge),
    )
    size = cubic.shape[1]
    half = size // 2
    for ion in range(len(ions.masses)):
        at = 3 * ion
        for other in range(ion + 1):
            to = 3 * other
            for axis in range(3):
                for column in range(size):
                    apart[axis, column] = position[at + axis, column + 1]
                    if other < ion:
                        apart[axis, column] -= position[to + axis, column + 1]
            if other < ion:
                x, y = position[at, 0] - position[to, 0], position[at + 1, 0] - position[to + 1, 0]
                z = position[at + 2, 0] - position[to + 2, 0]
                found = forces.coulomb_to_third(ions.coulomb[ion, other], x, y, z)
                for term in range(9, 19):
                    third[term] = step * found[term]
            else:
                for term in range(9, 19):
                    total = derivatives[ion, 0, term] + cosine * derivatives[ion, 1, term]
                    third[term] = step * ions.charges[ion] * total
            pair = 0
            for a in range(size):
                for b in range(a, size):
                    x = y = z = 0.0 * cosine
                    for entry in range(6):
                        row, column = _ROWS[entry], _COLUMNS[entry]
                        product = apart[row, a] * apart[column, b]
                        if row != column:
                            product += apart[column, a] * apart[row, b]
                        per_term[ion, size + pair, 3 + entry] = -1.0 * product
                        x += third[THIRD[0, entry]] * product
                        y += third[THIRD[1, entry]] * product
                        z += third[THIRD[2, entry]] * product
                    for c in range(size):
                        cubic[pair, c] += x * apart[0, c] + y * apart[1, c] + z * apart[2, c]
                    pair += 1
    for axis in range(half):
        for c in range(half):
            lightness = 1 / ions.masses[c // 3]
            apart[0, c] = -lightness * position[axis, half + c + 1]
            apart[0, half + c] = lightness * position[axis, c + 1]
        for pair in range(len(cubic)):
            x = y = 0.0 * cosine
            for c in range(half):
                x += cubic[pair, c] * apart[0, c]
                y += cubic[pair, half + c] * apart[0, half + c]
            per_term[axis // 3, size + pair, axis % 3] = x + y


@subroutine
def _age(line: int, slot: int, edges: Edges, sums: Sums) -> None:
    """Move the oldest integrand into the sums, and clear its slot."""
    oldest, later, decays = lanes(sums.recent)[line, slot], lanes(sums.later)[line], lanes(edges.decays)[line]
    for output in range(len(oldest)):
        later[0, 0, output] += oldest[output]
    for pole in range(1, len(later)):
        shrink, turn = decays[pole, 0], decays[pole, 1]
        for output in range(len(oldest)):
            real, imaginary = later[pole, 0, output], later[pole, 1, output]
            later[pole, 0, output] = oldest[output] + shrink * real - turn * imaginary
            later[pole, 1, output] = shrink * imaginary + turn * real
    for output in range(len(oldest)):
        oldest[output] = 0.0


@subroutine
def _emit(line: int, step: int, edges: Edges, sums: Sums) -> None:
    """Add the outputs of an edge in the step after this one, for each lane that has one there."""
    recent, later, edge = lanes(sums.recent)[line], lanes(sums.later)[line], lanes(sums.edge)
    near, far, delay, index = lanes(edges.near)[line], lanes(edges.far)[line], -1.0, -1
    outputs, ready = recent.shape[1], False
    for lane in range(len(edges.found)):
        if edges.delays[line, lane] != delay:
            delay = edges.delays[line, lane]
            since = step + 1 - edges.first - int(delay)
            index = since // edges.spacing if since % edges.spacing == 0 else -1
        if not 0 <= index < edges.found.shape[1]:
            continue
        for output in range(0 if ready else outputs):
            total = far[0, 0] * later[0, 0, output]
            for k in range(4):
                total += near[k] * recent[(step + k) % 4, output]
            for pole in range(1, len(later)):
                total += far[pole, 0] * later[pole, 0, output] - far[pole, 1] * later[pole, 1, output]
            edge[output] = total
        ready, found = True, edges.found[lane, index, edges.channels[line]]
        for output in range(outputs):
            found[output] += sums.edge[output, lane]
