"""How excited the ions are on their way, in the modes that the trap would have if it stopped just then.

The quanta are Σ |β|² from squeezing and Σ |d|² from displacement, where a(t) = α a + β a† + d.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander

from waveforms.arrays import Array
from waveforms.model.dynamics import Dynamics
from waveforms.model.floquet import StaticTrap, static_trap
from waveforms.model.motion import Motion
from waveforms.model.stepping import MOMENTS


@dataclass(frozen=True, eq=False)
class Excitation:
    """The quanta gained from the ground state at each `time` (s), or NaN where the trap has no modes."""

    time: Array
    squeezing_quanta: Array
    displacement_quanta: Array


def excitation(motion: Motion, times: Array) -> Excitation:
    """The excitation on the first rig.

    It is taken at the starts of the samples nearest to `times`, and last once the lines have settled.
    """
    model, entering = motion.model, motion.first.basis[0].conj()
    marks = np.unique(np.rint(times / model.period).astype(int)) * model.substeps
    visits = [
        (mark, *moment)
        for block in motion.blocks
        if not block.hold
        for mark, *moment in motion.states(
            block, marks[(marks >= block.start) & (marks < block.stop)].tolist()
        )
    ]
    last = _quanta(motion.last, motion.state, entering)[:1]
    if not visits:
        return Excitation(np.array([motion.length * model.step]), *last.T)
    marks, states, moments = map(np.array, zip(*visits, strict=True))
    frozen = Dynamics(model, motion.dynamics.rf_phases[0] + model.drive * model.step * marks)
    near = states[:, : len(entering) // 2, 0].reshape(len(marks), -1, 3)
    traps = static_trap(frozen, moments @ legvander(-1, MOMENTS - 1)[0], motion.traps[0], near=near)
    quanta = np.concatenate([_quanta(traps, states, entering), last])
    return Excitation(np.append(marks, motion.length) * model.step, *quanta.T)


def _quanta(trap: StaticTrap, state: Array, entering: np.ndarray) -> Array:
    """Σ|β|² and Σ|d|² (rigs, 2), where the modes of `trap` are a = α a₀ + β a₀† + d."""
    beta, shift = (
        trap.coordinates @ state[..., 1:] @ entering,
        trap.coordinates @ (state[..., 0] - trap.orbit)[..., None],
    )
    quanta = np.column_stack([(np.abs(entries) ** 2).sum(axis=(1, 2)) for entries in (beta, shift)])
    return np.where(trap.stable[:, None], quanta, np.nan)
