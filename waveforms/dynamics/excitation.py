"""How excited the ion is on its way, in the modes that the trap would have if it stopped at that moment."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from calibrations.calibration import Array
from calibrations.errors import UnstableTrapError
from waveforms.dynamics.chain import Chain
from waveforms.dynamics.floquet import WantedTrap, static_trap
from waveforms.dynamics.passage import RF_PHASES, Passage

# Sums over all modes do not depend on how those are numbered.
_ANY_TRAP = WantedTrap((1.0, 2.0))


@dataclass(frozen=True, eq=False)
class Excitation:
    """The quanta that an ion from the ground state has at each `time` (s).

    NaN where the trap has no modes.
    """

    time: Array
    squeezing_quanta: Array
    displacement_quanta: Array


def excitation(chain: Chain, samples: Array, points: int = 120) -> Excitation:
    """At one RF phase, from the first sample until the lines have settled."""
    passage = Passage(chain, samples, (_ANY_TRAP, _ANY_TRAP), RF_PHASES[:1])
    marks = np.unique(
        np.append(np.linspace(0, min(len(samples), passage.length - 1), points), passage.length - 1).astype(
            int
        )
    )
    grid, entering = chain.grid, passage.first.basis(passage.rf_phases)
    quanta = np.full((2, len(marks)), np.nan)
    for index, mark in enumerate(marks.tolist()):
        terms = chain.terms(samples, mark, mark + 1, passage.length)[:, 0, : grid.node_count]
        with suppress(UnstableTrapError):
            trap = static_trap(chain, terms @ grid.rule.lagrange(np.zeros(1))[0], _ANY_TRAP)
            power = (
                np.abs(trap.coordinates(passage.rf_phases_at(mark)) @ passage.map_to(mark) @ entering)[0, :3]
                ** 2
            )
            quanta[:, index] = power[:, 3:6].sum(), power[:, 6].sum()
    return Excitation(marks * grid.period, *quanta)
