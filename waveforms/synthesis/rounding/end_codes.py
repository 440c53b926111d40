"""The DAC codes of a layout at rest."""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array
from waveforms.model.layout import Layout, Well
from waveforms.model.secular import LocalResponse
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.rounding.lattice import closest_steps

# A static shift of this much, in m, weighs as much as a frequency that is wrong by its whole size.
_SHIFT_SCALE = 1e-3
_MOST_CODES = 32
# The price of moving a code, as a share of a typical code's effect. Codes that move far also change the cubic
# terms, which mix a crystal's modes, so there they must stay nearer.
_PRICE, _CRYSTAL_PRICE = 1e-4, 3e-2


def nearest_end_codes(model: TrapModel, exact: Array, steps: Array, limits: Limits, layout: Layout) -> Array:
    """Whole codes (channels,) near `exact`, inside `limits`, that make the layout best.

    `steps` are their volts.
    """
    effects = np.vstack([_code_effects(model, well) for well in layout.wells]) * steps
    nearest, sizes = np.clip(np.rint(exact), limits.low, limits.high), (effects**2).sum(axis=0)
    chosen = np.eye(len(exact))[np.sort(np.argsort(-sizes)[:_MOST_CODES])]
    crystal = any(len(well.ions) > 1 for well in layout.wells)
    price = (_CRYSTAL_PRICE if crystal else _PRICE) * float(np.median(chosen @ sizes)) + 1e-30

    def allowed(moved: Array) -> bool:
        return limits.holds((nearest + moved @ chosen)[None])

    return (
        nearest + closest_steps(chosen @ effects.T, effects @ (nearest - exact), price, allowed)[0] @ chosen
    )


def _code_effects(model: TrapModel, well: Well) -> Array:
    """The errors (errors, channels) of its frequencies, axes and place that a volt makes."""
    local, axes = LocalResponse.at(model, np.array(well.null), well.species), well.lab_axes
    turned = np.einsum("ai,ijc,bj->abc", axes, local.curvature[..., :-1], axes)
    stated = np.flatnonzero(well.frequencies)
    squares = np.square(well.frequencies)[stated]
    splitting = max(np.ptp(squares), 1e-2 * squares[0]) if len(stated) > 1 else squares[0]
    return np.vstack(
        [
            turned[stated, stated] / (2 * squares[:, None]),
            turned[0, 1] / (2 * splitting),
            turned[stated, 2] / (2 * squares.max()),
            local.push[:, :-1] / (squares.min() * _SHIFT_SCALE),
        ]
    )
