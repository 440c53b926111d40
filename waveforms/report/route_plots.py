"""Ways through junctions, drawn over the electrodes and the RF's pseudopotential."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from scipy.constants import elementary_charge

from calibrations.calibration import Calibration, Ion
from calibrations.commissioning.fitted import as_drawn
from calibrations.geometry import SurfacePotentials
from waveforms.arrays import Array
from waveforms.model.channels import rf_gradient
from waveforms.model.field import Cells
from waveforms.model.trap_model import cells_of
from waveforms.report import style
from waveforms.report.colours import BLUE, GREY, INK, RED, ion_colour
from waveforms.report.figure import ShownFigure
from waveforms.report.scene import loops_of
from waveforms.report.style import MICRO
from waveforms.report.traces import Traces

_PIXELS = 72


def route(traces: Traces) -> ShownFigure | None:
    """The ways from above. Beside them: the pseudopotential, height and modes along the longest one."""
    if (path := traces.path) is None or traces.frequencies is None or not traces.model.in_junctions:
        return None
    figure, model = style.new_figure(4.8), traces.model
    chip = style.add_panel(figure, right=style.WIDTH - 4.7)
    _draw_chip(
        chip, model.cells, path.positions[..., :2].reshape(-1, 2), float(np.median(path.positions[..., 2]))
    )
    for ion, way in enumerate(MICRO * path.positions.swapaxes(0, 1)):
        chip.plot(*way.T[:2], "o-", color=ion_colour(ion), markevery=[0], markersize=5)
    lengths = np.linalg.norm(np.diff(path.positions, axis=0, prepend=path.positions[:1]), axis=-1).cumsum(
        axis=0
    )
    ion = int(lengths[-1].argmax())
    energy = model.ions[ion].mass * (model.drive * path.micromotion[:, ion]) ** 2 / (4 * elementary_charge)
    curves = {
        "modes [MHz]": traces.frequencies.values / MICRO,
        "height [µm]": MICRO * path.positions[:, ion, 2],
        "RF [meV]": 1e3 * energy,
    }
    for row, (label, values) in enumerate(curves.items()):
        panel = style.add_panel(figure, left=6.3, bottom=0.52 + 1.38 * row, top=3.08 - 1.38 * row)
        panel.plot(MICRO * lengths[:, ion], values, color=BLUE, linewidth=1.2)
        panel.set(ylabel=label, xlabel="" if row else f"way of ion {ion + 1} [µm]")
        panel.tick_params(labelbottom=not row)
    return figure


def plot_channels(calibration: Calibration, ion: Ion, routes: Mapping[str, Any]) -> ShownFigure:
    """The `routes` that `calibration show` has found."""
    figure, channels = style.new_figure(8.6), [np.array(curve) for curve in routes["channels"]]
    panel = style.add_panel(figure, right=style.WIDTH - 8.6)
    _draw_chip(
        panel,
        cells_of(calibration, ion),
        np.vstack([calibration.origin[:2], *channels]),
        calibration.origin[2],
    )
    for curve in channels:
        panel.plot(*(MICRO * curve).T, color=RED, linewidth=2)
    for junction in routes["junctions"]:
        x, y = MICRO * np.array(junction["position"])
        panel.annotate(
            junction["kind"], (x, y), (10, 10), textcoords="offset points", color=INK, weight="bold"
        )
    return figure


def _draw_chip(panel: Axes, cells: Cells, points: Array, level: float) -> None:
    """A square about the `points` (n, 2), with the pseudopotential at the height `level`."""
    calibration, ion = cells.calibration, cells.ion
    middle, half = (points.min(axis=0) + points.max(axis=0)) / 2, np.ptp(points, axis=0).max() / 2
    x, y = middle[:, None] + (half + 1.5 * calibration.height) * np.linspace(-1, 1, _PIXELS)
    grid = np.stack(np.broadcast_arrays(x, y[:, None], level), axis=-1)
    squares = (rf_gradient(cells, grid.reshape(-1, 3)) ** 2).sum(axis=1).reshape(_PIXELS, _PIXELS)
    energy = 1e3 * ion.charge**2 * squares / (4 * ion.mass * cells.drive**2 * elementary_charge)
    highest = float(np.nanmax(energy))
    shades = panel.pcolormesh(
        MICRO * x,
        MICRO * y,
        energy,
        norm=LogNorm(highest / 1e3, highest),
        cmap="YlOrBr",
        shading="gouraud",
    )
    scale = panel.figure.colorbar(shades, panel.inset_axes((1.02, 0, 0.025, 1)))
    scale.set_label(f"pseudopotential at {MICRO * level:.0f} µm [meV]")
    if isinstance(drawn := as_drawn(calibration.potentials), SurfacePotentials):
        for shapes in (drawn.rf, *drawn.outlines.values()):
            for loop in (loop for shape in shapes for loop in loops_of(shape)):
                panel.plot(*(MICRO * np.vstack([loop, loop[0]])).T, color=GREY, linewidth=0.5)
    panel.set(xlim=MICRO * x[[0, -1]], ylim=MICRO * y[[0, -1]], xlabel="x [µm]", ylabel="y [µm]")
