"""The ions' wells along the way: their depth, their tilt and the micromotion in them."""

from __future__ import annotations

import numpy as np

from waveforms.arrays import Array
from waveforms.model.made_wells import BARRIER_REACH, Profile
from waveforms.model.path import Path
from waveforms.model.route import Route
from waveforms.report import style
from waveforms.report.colours import ion_colour
from waveforms.report.figure import ShownFigure
from waveforms.report.style import MICRO
from waveforms.report.traces import Traces

_MOMENTS = 200
_ROW = 1.3
# Radial modes that are closer than this share have no direction worth showing.
_DEGENERATE = 2e-3


def wells(traces: Traces) -> ShownFigure | None:
    """A curve for each ion. A junction's wells have no axis to take a depth or a tilt along."""
    if traces.path is None or not traces.travels:
        return None
    path = traces.path.at(slice(None, None, len(traces.path.steps) // _MOMENTS + 1))
    route, curves = Route(traces.model.cells, traces.record.experiment.axis), {}
    curves["micromotion [nm]"] = 1e9 * path.micromotion
    if not traces.model.in_junctions:
        curves["tilt [°]"] = _tilts(path, route)
        if traces.model.calibration.potentials and route.is_line:
            curves["depth [meV]"] = 1e3 * _depths(traces, path, route)
    figure = style.new_figure(0.75 + _ROW * len(curves))
    for row, (label, values) in enumerate(curves.items()):
        panel = style.add_panel(figure, bottom=0.52 + _ROW * (len(curves) - 1 - row), top=0.35 + _ROW * row)
        for ion, curve in enumerate(values.T):
            panel.plot(MICRO * path.time, curve, color=ion_colour(ion), linewidth=1.2)
        style.time_axis(panel, traces)
        panel.set(ylabel=label, xlabel=panel.get_xlabel() if row == len(curves) - 1 else "")
        panel.tick_params(labelbottom=row == len(curves) - 1)
        panel.locator_params(axis="y", nbins=4)
        panel.update_datalim([(0, 0), (0, 1)])
    return figure


def _tilts(path: Path, route: Route) -> Array:
    """Of the slower radial mode (moments, ions), in degrees from −45 to 135."""
    across = route.frame[1:] @ path.trap_curvature @ route.frame[1:].T
    squares, axes = np.linalg.eigh(across)
    angles = (np.degrees(np.arctan2(axes[..., 1, 0], axes[..., 0, 0])) + 45) % 180 - 45
    jumps = np.abs(np.diff(angles, axis=0, prepend=angles[:1])) > 45
    return np.where(jumps | (np.diff(squares)[..., 0] < _DEGENERATE * squares.sum(axis=-1)), np.nan, angles)


def _depths(traces: Traces, path: Path, route: Route) -> Array:
    """The lower barrier (moments, ions) of the well that each ion is in, in eV."""
    assert traces.electrodes
    places, model = path.positions[..., route.axis], traces.model
    reach = BARRIER_REACH + np.abs(places - traces.null[route.axis]).max() / model.calibration.height
    profile, depths = Profile.about(route, tuple(traces.null.tolist()), round(reach)), np.empty(places.shape)
    for moment, volts in enumerate(traces.electrodes.at(path.time)):
        for species in set(model.ions):
            energy = profile.energy(species, volts)
            slopes = np.diff(energy)
            tops = np.concatenate(
                [[0], 1 + np.flatnonzero((slopes[:-1] > 0) & (slopes[1:] <= 0)), [len(slopes)]]
            )
            basins = np.minimum(energy[tops[:-1]], energy[tops[1:]]) - np.minimum.reduceat(energy, tops[:-1])
            ions = [ion == species for ion in model.ions]
            depths[moment, ions] = basins[
                np.searchsorted(profile.positions[tops[1:-1]], places[moment, ions])
            ]
    return depths.clip(min=0)
