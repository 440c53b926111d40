"""A surface trap's electrodes as they were read, with their names."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.ndimage import distance_transform_edt

from calibrations.shapes import Polygon, Shape
from waveforms.arrays import Array
from waveforms.report.colours import INK
from waveforms.report.figure import ShownFigure
from waveforms.report.style import LITERAL, MICRO, name_label

# Names crowd each other where they are closer than this share of the picture, so a close-up is added.
_CROWDED = 0.06
_PIXELS = 96


def plot_electrodes(electrodes: Mapping[str, Sequence[Shape]]) -> Figure:
    """The whole chip, and beside it its densest part if the names there would be too close to read."""
    rings = {
        name: [(MICRO * ring, hole) for shape in shapes for ring, hole in _rings(shape)]
        for name, shapes in electrodes.items()
    }
    corners = np.concatenate([ring for outline in rings.values() for ring, _ in outline])
    whole = np.array([corners.min(axis=0), corners.max(axis=0)])
    windows = [whole + np.outer([-0.02, 0.02], np.ptp(whole, axis=0))]
    if (close_up := _close_up(rings, windows[0])) is not None:
        windows.append(close_up)
    figure = ShownFigure(figsize=(9 * len(windows), 8), dpi=130, layout="constrained")
    for panel, window in zip(figure.subplots(1, len(windows), squeeze=False)[0], windows, strict=True):
        _draw(panel, rings, window)
    return figure


def _rings(shape: Shape) -> list[tuple[Array, bool]]:
    """Corners (n, 2), and whether they are a hole's. Those run clockwise, which is how a path knows one."""
    if isinstance(shape, Polygon):
        x, y = (shape.corners - shape.corners[0]).T
        rings = [(shape.corners[:: 1 if x @ np.roll(y, -1) > y @ np.roll(x, -1) else -1], shape.hole)]
    else:
        angles = np.linspace(*shape.angles, 181)
        inner, outer = (
            radius * np.column_stack([np.cos(angles), np.sin(angles)]) + shape.centre
            for radius in shape.radii
        )
        if np.isclose(np.ptp(angles), 2 * np.pi):
            rings = [(outer, shape.hole), *[(inner, not shape.hole)] * (shape.radii[0] > 0)]
        else:
            rings = [(np.vstack([outer, inner[::-1]]), shape.hole)]
    return [(ring[::-1] if hole else ring, hole) for ring, hole in rings]


def _draw(panel: Axes, rings: Mapping[str, list[tuple[Array, bool]]], window: Array) -> None:
    for index, (name, outline) in enumerate(rings.items()):
        path = Path.make_compound_path(
            *(Path(np.vstack([ring, ring[0]]), closed=True) for ring, _ in outline)
        )
        panel.add_artist(
            PathPatch(path, facecolor=colormaps["Set3"](index % 12), edgecolor=INK, linewidth=0.4)
        )
        for ring in (ring for ring, hole in outline if not hole):
            if found := _label_place(ring, [ring for ring, hole in outline if hole], window):
                (x, y), is_tall = found
                style = {"ha": "center", "va": "center", "size": 8, "rotation": 90 * is_tall, **LITERAL}
                panel.text(x, y, name_label(name), **style)
    panel.set(xlim=window[:, 0], ylim=window[:, 1], xlabel="x [µm]", ylabel="y [µm]", aspect="equal")


def _label_place(ring: Array, holes: list[Array], window: Array) -> tuple[Array, bool] | None:
    """A point well inside the part of a `ring` that is in the `window`, and whether that part is tall."""
    low, high = np.maximum(ring.min(axis=0), window[0]), np.minimum(ring.max(axis=0), window[1])
    if np.any(high <= low):
        return None
    pixel = (high - low) / _PIXELS
    points = low + pixel * (np.indices((_PIXELS, _PIXELS)).reshape(2, -1).T + 0.5)
    inside = Path(ring).contains_points(points)
    # A hole that surrounds the ring is another ring's.
    for hole in (hole for hole in holes if np.any(np.ptp(hole, axis=0) < np.ptp(ring, axis=0))):
        inside &= ~Path(hole).contains_points(points)
    if not inside.any():
        seen = ring[np.all((ring >= window[0]) & (ring <= window[1]), axis=1)]
        return (seen[0], False) if len(seen) else None
    depth = distance_transform_edt(np.pad(inside.reshape(_PIXELS, _PIXELS), 1), pixel)[1:-1, 1:-1].ravel()
    deep = points[depth > 0.8 * depth.max()]
    return deep[np.linalg.norm(deep - (low + high) / 2, axis=1).argmin()], bool(pixel[1] > 1.5 * pixel[0])


def _close_up(rings: Mapping[str, list[tuple[Array, bool]]], whole: Array) -> Array | None:
    """A square that holds a part of the twenty or so electrodes nearest to where they lie densest."""
    corners = [np.concatenate([ring for ring, _ in outline]) for outline in rings.values()]
    centre = np.median([(ring.min(axis=0) + ring.max(axis=0)) / 2 for ring in corners], axis=0)
    reaches = np.sort([np.abs(ring - centre).max(axis=1).min() for ring in corners])
    half = 1.5 * reaches[min(20, 3 * len(reaches) // 4)]
    if not 0 < 2 * half < min(0.6, _CROWDED * len(reaches)) * np.ptp(whole, axis=0).max():
        return None
    return centre + np.array([[-half], [half]])
