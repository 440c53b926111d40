"""The values of λ that give a perfect transfer between traps of equal frequencies.

The search goes both ways from λ = 0. At 90° those are mirror images, and it takes the positive one. Chebyshev
series fit the transfer amplitude to about 1e-11. Cut at their turning points, they bracket even close roots
for Brent's method.

In a slow protocol, a whole range has b < 1e-18. It counts as a root where it begins, perhaps at λ = 0, and
again after each half period that the amplitude could have. For ratio 5 at 90°, this applies from a duration
near 1000. The time that the search takes grows with the duration times the difference of the frequencies.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import numpy as np
import scipy
from numpy.polynomial import chebyshev

from waveforms.design.amplitude import phase_rate, real_amplitude
from waveforms.design.arguments import MAX_ROOT
from waveforms.design.panels import NEGLIGIBLE, Panel, directions, panels
from waveforms.design.scaling import PolynomialStage


def roots(family: PolynomialStage) -> Iterator[float]:
    """The roots by rising |λ|. Both signs advance together, so neither goes further than needed."""
    searches = {sign: _search(family, sign) for sign in directions(family)}
    reach = dict.fromkeys(searches, 0.0)
    waiting: list[float] = []
    while reach:
        sign = min(reach, key=reach.__getitem__)
        if (result := next(searches[sign], None)) is None:
            del reach[sign]
        else:
            reach[sign], found = result
            waiting = sorted(waiting + [root for root in found if root or sign > 0], key=abs)
        while waiting and abs(waiting[0]) <= min(reach.values(), default=math.inf):
            yield waiting.pop(0)


def _search(family: PolynomialStage, sign: int) -> Iterator[tuple[float, list[float]]]:
    """For each panel, the |λ| reached and the roots within it.

    Where the amplitude stays negligible its sign means nothing. Such a stretch counts as a root where it
    begins, and again after each half period that the amplitude could have.
    """
    due = 0.0
    for panel in panels(family, partial(real_amplitude, family), sign):
        found: list[float] = []
        for inner, outer in pairwise(_turning_points(panel)):
            first, last = panel.amplitude(inner), panel.amplitude(outer)
            if abs(first) > NEGLIGIBLE and (abs(last) <= NEGLIGIBLE or first * last < 0):
                level = 0.0 if abs(last) > NEGLIGIBLE else math.copysign(NEGLIGIBLE, first)
                due = abs(_crossing(panel, level, inner, outer))
                end = due if abs(last) > NEGLIGIBLE else abs(panel.lambda_at(outer))
            elif abs(first) <= NEGLIGIBLE:
                due = max(due, abs(panel.lambda_at(inner)))
                end = abs(panel.lambda_at(outer if abs(last) <= NEGLIGIBLE else inner))
            else:
                continue
            while due <= end and len(found) < MAX_ROOT:
                found.append(sign * due)
                due += math.pi / phase_rate(family, sign * due)
        yield abs(panel.outer), found


def _turning_points(panel: Panel) -> list[float]:
    """Between these the amplitude is monotonic, so no pair of roots can hide, however close."""
    zeros = chebyshev.chebroots(chebyshev.chebder(panel.series))
    inside = zeros.real[(np.abs(zeros.imag) < 1e-3) & (np.abs(zeros.real) < 1)]
    return [-1.0, *np.unique(inside), 1.0]


def _crossing(panel: Panel, level: float, inner: float, outer: float) -> float:
    return panel.lambda_at(
        scipy.optimize.brentq(lambda x: panel.amplitude(x) - level, inner, outer, xtol=1e-15)
    )
