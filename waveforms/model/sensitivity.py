"""The derivatives of a motion's result by every sample, from one pass backwards.

A sample changes the result by ∫ (∂result / ∂V(t)) h(t − t_sample) dt, where h is its line's response to that
one sample.
"""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.model.adjoint import Edges, Sums, sweep_back
from waveforms.model.lanes import LANES, lane_zeros
from waveforms.model.layout import coordinates
from waveforms.model.motion import Motion
from waveforms.model.scoring import Transfer, as_real
from waveforms.model.stepping import Ions, Track
from waveforms.model.target import Indices


def pulse_outputs(
    motion: Motion,
    batch: int,
    window: slice,
    *,
    whole: bool,
    spacing: int = 0,
    stop: int = 0,
    rigs: int = LANES,
    channels: Indices | None = None,
) -> Array:
    """The outputs of `adjoint` (rigs, pulses, channels, outputs) per volt, for the first rigs of a batch.

    The pulses in the `window` last `spacing` steps each, by default a sample. They act until the step `stop`,
    by default the last. Only if `whole` are there outputs for the map too. They are for all
    `channels`, or for those with these rising indices, and for one cluster after another.
    """
    dynamics, model, lines = motion.dynamics, motion.model, motion.dynamics.lines
    spacing, rigs = spacing or model.substeps, min(rigs, dynamics.rigs - batch * LANES)
    channels = np.arange(len(model.rig.channels)) if channels is None else channels
    wired = np.flatnonzero(np.isin(lines.channels, channels)), np.searchsorted(channels, lines.channels)
    (near, far), first = lines.edge_weights, window.start * spacing
    timing = first, spacing, lines.delays[batch], *wired, near[batch], far[batch], lines.decays[batch]
    sweeps = []
    for ions in model.clusters.members:
        sums = _empty_sums(len(ions), whole, len(lines.channels), far.shape[2])
        found = np.zeros((rigs, window.stop - window.start + 1, len(channels), sums.per_term.shape[1]))
        sweeps.append((ions, dynamics.field_errors(batch, ions), Edges(found, *timing), sums))
    for start, track in motion.tracks(max(first - 1, 0), stop or motion.length, 1 + whole, batch):
        steps = start + np.arange(len(track.cells))
        weights = model.step * np.column_stack(
            [np.ones(len(steps)), motion.fading(start, start + len(steps))]
        )
        cosines = np.ascontiguousarray(dynamics.waves(model.step * steps[: len(steps) * whole])[batch, :, 0])
        if whole and steps[-1] == motion.length - 1 and not model.averaged:
            # A sum over steps differs from the integral by an end term, which matters for terms that
            # oscillate as fast as the RF.
            angle, (cosine, sine) = (
                model.drive * model.step,
                dynamics.waves(model.step * motion.length)[batch],
            )
            cosines[-1] += ((cosine + 1j * sine) * (1 / (1j * angle) - 1 / (np.exp(1j * angle) - 1))).real
        for ions, *rest in sweeps:
            part, species = _of_cluster(track, model.species, ions)
            sweep_back(part, start, model.substeps, weights, cosines, species, dynamics.field, *rest)
    pulses = [edges.found[:, :-1] - edges.found[:, 1:] for _, _, edges, _ in sweeps]
    return np.concatenate(pulses, axis=-1) if len(pulses) > 1 else pulses[0]


def _empty_sums(ions: int, whole: bool, lines: int, poles: int) -> Sums:
    size = 6 * ions
    pairs = size * (size + 1) // 2 * whole
    return Sums(
        lane_zeros(pairs, size),
        lane_zeros(lines, 4, size + pairs),
        lane_zeros(lines, poles, 2, size + pairs),
        lane_zeros(ions, size + pairs, 9),
        lane_zeros(3, size),
        lane_zeros(max(size + pairs, 19)),
        np.zeros(3),
    )


def _of_cluster(track: Track, species: Ions, ions: Indices) -> tuple[Track, Ions]:
    if len(ions) == len(species.masses):
        return track, species
    part = Track(
        track.positions[:, :, : 1 + 6 * len(ions)].take(coordinates(ions), axis=1),
        track.cells.take(ions, axis=1),
        track.derivatives.take(ions, axis=1),
    )
    coulomb = np.ascontiguousarray(species.coulomb[np.ix_(ions, ions)])
    return part, Ions(species.masses[ions], species.charges[ions], coulomb, species.clusters[ions])


def output_effects(transfer: Transfer, whole: bool) -> Array:
    """The derivatives (rigs, outputs, residuals) by the outputs: of all residuals if `whole`, or else those
    of d.
    """
    motion, states = transfer.motion, transfer.motion.model.clusters.states
    pull: ComplexArray = transfer.leaving @ motion.state[..., 1:] @ np.linalg.inv(motion.first.form)
    if not whole:
        return as_real(pull.mT[:, np.concatenate(states)])
    (rigs, modes, _), (rows, columns, weights), blocks = pull.shape, transfer.entries, []
    for state in states:
        leaving, entering = pull[..., state], transfer.entering.mT[..., state]
        outer = leaving[:, rows[:-modes], :, None] * entering[:, columns[:-modes], None]
        a, b = np.triu_indices(len(state))
        blocks.append(effects := np.zeros((rigs, len(state) + len(a), len(rows)), complex))
        effects[:, : len(state), -modes:] = leaving.mT
        effects[:, len(state) :, :-modes] = (outer[..., a, b] + outer[..., b, a] * (a != b)).mT
    return as_real((np.concatenate(blocks, axis=1) * weights).astype(complex, copy=False))


def sample_jacobian(
    transfer: Transfer, window: slice, rigs: int = LANES, channels: Indices | None = None, whole: bool = True
) -> Array:
    """The derivatives (samples, channels, rigs, residuals) for the samples in `window`, on the first rigs.

    They are of all residuals if `whole`, and else of the displacements alone.
    """
    outputs = pulse_outputs(transfer.motion, 0, window, whole=whole, rigs=rigs, channels=channels)
    effects = output_effects(transfer, whole)
    jacobian = np.empty((*outputs.shape[1:3], len(outputs), effects.shape[-1]))
    for rig, pulses in enumerate(outputs):
        jacobian[:, :, rig] = (pulses.reshape(-1, pulses.shape[-1]) @ effects[rig]).reshape(
            *pulses.shape[:2], -1
        )
    return jacobian
