"""Which terms of the potential a set of electrodes can make, and at what cost in volts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion
from calibrations.inversion import ROUNDING_NOISE, row_scales, truncated_inverse, usable_voltages
from calibrations.multipoles import TERMS, derivatives, terms_of
from calibrations.wiring import Wiring

_UNIT_FIELD = 1e3
_UNIT_CURVATURE = (2 * np.pi * 1e6) ** 2


@dataclass(frozen=True, eq=False)
class Control:
    """`patterns` holds the least voltages (electrodes,) for each term that can be made with no other.

    One pattern makes a gradient of 1 V/mm, or a curvature of (2π × 1 MHz)² along the term's stiffest axis.
    `tied` names, for each term that can only be made with others, those others. `condition` is the ratio of
    the strongest to the weakest usable combination, each term scaled to its own size.
    """

    patterns: dict[str, Array]
    tied: dict[str, tuple[str, ...]]
    rank: int
    condition: float


def control(calibration: Calibration, ion: Ion) -> Control:
    basis = usable_voltages(Wiring.direct(calibration.electrodes), calibration.span).basis
    response = terms_of(calibration.gradient, calibration.curvature).T
    scales = np.concatenate([row_scales(response[:3]), row_scales(response[3:])])
    scaled = response @ basis / scales[:, None]
    inverse, spare = truncated_inverse(scaled, ROUNDING_NOISE)
    rank = basis.shape[1] - spare.shape[1]
    singular = np.linalg.svd(scaled, compute_uv=False)

    stiffest = np.linalg.norm(derivatives(np.eye(8)[3:])[1], 2, axis=(1, 2))
    amounts = np.append(np.full(3, _UNIT_FIELD), _UNIT_CURVATURE / ion.charge_to_mass / stiffest)
    missed = np.abs(scaled @ inverse - np.eye(8)) > 1e-3
    patterns, tied = {}, {}
    for index, term in enumerate(TERMS):
        others = tuple(
            other for other, spoilt in zip(TERMS, missed[index], strict=True) if spoilt and other != term
        )
        if term in calibration.unknown:
            continue
        if others:
            tied[term] = others
        elif not missed[index, index]:
            patterns[term] = basis @ inverse[:, index] * amounts[index] / scales[index]
    return Control(patterns, tied, rank, float(singular[0] / singular[rank - 1]) if rank else 1.0)
