"""First-order perturbation theory: how the residuals answer a small change of the force at any time.

A kick δF at time t changes the final mode i by i v_i*(t)·δF m/ħ, where v_i is the motion that ends as that
mode. So one propagation gives the derivative with respect to every sample.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from waveforms.arrays import Array, ComplexArray
from waveforms.dynamics.chain import COLUMNS, ROWS
from waveforms.dynamics.scoring import INPUTS, OUTPUTS, Outcome, as_residuals


def force_kernel(outcome: Outcome, phase: int, shapes: Array, start: int, stop: int) -> ComplexArray:
    """The entries' change (12, 9, rank, samples) at one RF phase, per unit of term, shape and sample."""
    passage = outcome.passage
    entering = passage.first.basis(passage.rf_phases)[phase] @ outcome.undo
    leaving = entering[:, [3, 4, 5, 0, 1, 2]] * [1, 1, 1, -1, -1, -1] @ outcome.error_map[phase, :3, :6].T
    conditions = np.vstack([-1j / passage.first.action * leaving.T, entering.T])
    weighted = shapes * passage.chain.grid.weights
    kernel = np.zeros((12, 9, len(shapes), stop - start), dtype=complex)
    for first, paths in passage.paths(phase, start, stop):
        count = paths.shape[-1]
        motion = (conditions @ paths.reshape(7, -1)).reshape(10, *paths.shape[1:])
        final = motion[:3] * passage.fading(first, first + count).T
        block = kernel[..., first - start : first - start + count]
        block[INPUTS == 6, :3] = (weighted @ final.view(float)).view(complex)
        for entry, (output, source) in enumerate(zip(OUTPUTS, INPUTS, strict=True)):
            outer = (weighted @ (final[output, :, None] * motion[3 + source]).view(float)).view(complex)
            block[entry, 3:] = outer[ROWS, COLUMNS] + outer[COLUMNS, ROWS] * (ROWS != COLUMNS)[:, None, None]
    return kernel


def sample_jacobian(outcome: Outcome, window: slice) -> Array:
    """The derivatives (residuals, samples, channels) with respect to the samples in `window`."""
    passage = outcome.passage
    pulses, transfer = passage.chain.transfer(passage.length)
    count = window.stop - window.start
    size = fft.next_fast_len(count + len(transfer) - 1)
    reach = min(window.stop + len(transfer) - 1, passage.length)
    answer = fft.fft(transfer, size, axis=0).conj()
    entries = np.empty((len(passage.rf_phases), 12, count, transfer.shape[-1]), dtype=complex)
    for phase, own in enumerate(entries):
        kernel = force_kernel(outcome, phase, pulses.shapes, window.start, reach)
        spectrum = fft.fft(kernel.reshape(12, transfer.shape[1], -1), size).transpose(2, 0, 1)
        own[:] = fft.ifft(np.ascontiguousarray(spectrum) @ answer, axis=0)[:count].transpose(1, 0, 2)
    return as_residuals(entries)


def end_trap_response(outcome: Outcome, first_changes: Array, last_changes: Array) -> ComplexArray:
    """The entries' change (phases, 12, changes) that comes from the end traps' terms (changes, 9)."""
    passage, error = outcome.passage, outcome.error_map
    before = (
        np.linalg.inv(outcome.undo) @ passage.first.easing(first_changes, passage.rf_phases) @ outcome.undo
    )
    # A kernel that fades out has taken the last trap's change with it.
    after = passage.last.easing(last_changes * (not passage.fades), passage.rf_phases_at(passage.length))
    change = error @ before - outcome.rewind @ after @ outcome.rewind.conj().T @ error
    return change[..., OUTPUTS, INPUTS].transpose(1, 2, 0)
