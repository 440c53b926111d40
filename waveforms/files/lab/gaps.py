"""Closing the gaps between electrodes, each half to its nearer side. The areas are shapely's."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from waveforms.errors import InputError

_STEPS = 8


def gap_widths(areas: Mapping[str, Any], widest: float) -> list[float]:
    """The distance between each two neighbours, with the commonest first. It is zero where they touch."""
    import shapely

    names, shapes = list(areas), list(areas.values())
    widths: Counter[float] = Counter()
    for i, j in shapely.STRtree(shapes).query(shapes, "dwithin", widest).T:
        if i < j:
            shared = shapes[i] & shapes[j]
            # Rounded corners leave slivers.
            if shared.area > 1e-4 * widest * shared.length:
                x, y = shared.representative_point().coords[0]
                raise InputError(
                    f"{names[i]} overlaps {names[j]} at ({x:.5g}, {y:.5g}). Move an edge, or cut a hole."
                )
            width = shapes[i].distance(shapes[j])
            widths[float(f"{width:.6g}") if width > 1e-3 * widest else 0.0] += 1
    return sorted(widths, key=lambda width: (-widths[width], width))


def split_gaps(areas: Mapping[str, Any], widths: list[float], widest: float) -> dict[str, Any]:
    """Grow all areas at one pace until the gaps are full. A free edge moves by half of `widths[0]`."""
    import shapely

    def grown(area: Any, distance: float) -> Any:
        return area.buffer(distance, join_style="mitre", mitre_limit=2)

    metal, reach = shapely.union_all(list(areas.values())), widest / 2 * (1 + 1e-4)
    free = (grown(grown(metal, reach), -reach) | grown(metal, widths[0] / 2)) - metal
    steps = {*(width / 2 for width in widths[:_STEPS]), *np.linspace(0, reach, _STEPS + 1)[1:]}
    result = dict(areas)
    for distance in sorted(step for step in steps if step >= min(width for width in widths if width) / 2):
        for name, area in areas.items():
            gained = grown(area, distance) & free
            result[name] |= shapely.union_all(
                [piece for piece in shapely.get_parts(gained) if piece.area] or gained
            )
            free -= gained
    return result
