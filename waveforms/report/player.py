"""The moving ions as SVG, with a slider. Without scripts it stays a picture of the paths and the start.

An element lists the values that an attribute takes in `data-each-<attribute>`, so the script is the same on
every page and holds nothing of the user's.
"""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from waveforms.arrays import Array
from waveforms.report.colours import BLUE, GOLD, GREY, INK, PALE, RED, ion_colour, voltage_colours
from waveforms.report.markup import text
from waveforms.report.scene import MOMENTS, Scene, View, equipotential, filling_level

STYLE = """
.panes { display: flex; flex-wrap: wrap; gap: 8px; justify-content: center }
.panes div { font-size: 13px } .panes .wide { width: 100% }
.panes .square { flex: 1 1 280px; max-width: 380px }
.panes svg { display: block; width: 100%; border: 1px solid #d5d9de; box-sizing: border-box }
.panes text { fill: #22262b; stroke: #fff; stroke-width: 2.5px; paint-order: stroke; stroke-linejoin: round }
.listed { flex: 1 1 240px } .tiles { display: flex; flex-wrap: wrap; gap: 3px }
.tiles span { padding: 4px 8px; border: 1px solid #d5d9de; print-color-adjust: exact }
.controls:not([hidden]) { display: flex; gap: 12px; margin-top: 8px }
.controls input { flex: 1 } .controls button { width: 5em }
.readout { font-variant-numeric: tabular-nums; font-size: 13.5px; margin: 4px 0; white-space: pre-wrap }
.timed { position: relative } .timed i { position: absolute; border-left: 1px solid #22262b }
@media print { .controls, .timed i { display: none !important } }
"""
SCRIPT = """
const slider = document.getElementById("moment"), button = document.getElementById("play");
const changing = [...document.querySelectorAll("[data-moves]")].flatMap(element =>
  [...element.attributes].filter(attribute => attribute.name.startsWith("data-each-"))
    .map(({name, value}) => [element, name.slice("data-each-".length), value.split("|")]));
let timer = null;
function show() {
  for (const [element, name, values] of changing) {
    if (name === "text") element.textContent = values[slider.value];
    else element.setAttribute(name, values[slider.value]);
  }
  slider.setAttribute("aria-valuetext", document.getElementById("time").textContent);
}
function pause() { clearInterval(timer); timer = null; button.textContent = "Play"; }
function step() { slider.stepUp(); show(); if (slider.value === slider.max) pause(); }
slider.addEventListener("input", () => { pause(); show(); });
button.addEventListener("click", () => {
  if (timer) return pause();
  if (slider.value === slider.max) slider.value = 0;
  button.textContent = "Pause";
  timer = setInterval(step, 35);
});
slider.parentElement.hidden = false;
show();
"""
_WIDE, _SQUARE, _LOW = np.array([980, 280]), np.array([380, 380]), np.array([980, 170])
_LONGEST_LABEL = 8
_IONS_LISTED = 4


def player(scene: Scene) -> str:
    """The panes that suit the program, the controls, and the numbers of the moment."""
    traces, panes = scene.traces, []
    size = _WIDE if traces.travels else _SQUARE
    view = scene.whole_view(size[0] / size[1])
    if scene.geometry or traces.travels:
        panes.append(_whole(scene, view, size))
    if traces.travels and not traces.model.in_junctions:
        panes.append(_axial_well(scene, view))
    if traces.turns or not traces.travels:
        panes.append(_close_up(scene))
    if not scene.geometry:
        panes.append(_tiles(scene))
    return (
        f'<div class="panes">{"".join(panes)}</div>\n<div class="controls" hidden>'
        '<button id="play" type="button">Play</button><input id="moment" type="range" aria-label="Time" '
        f'min="0" max="{MOMENTS - 1}" value="0" autocomplete="off"></div>\n{_readout(scene)}'
    )


def cursor(left: float, bottom: float, right: float, top: float) -> str:
    """A line that follows the slider across a time axis with these edges, as shares of its plot."""
    ends = f"top:{100 * (1 - top):.1f}%;bottom:{100 * bottom:.1f}%"
    return f"<i{_each(style=[f'left:{100 * x:.2f}%;{ends}' for x in np.linspace(left, right, MOMENTS)])}></i>"


def _whole(scene: Scene, view: View, size: Array) -> str:
    fills, shapes, labels = _fills(scene), [], []
    for name, line, loops, anchor in scene.outlines(view):
        fill = [GOLD if name is None else PALE] if line is None else fills[line]
        outline, name = "".join(f"M{_points(_pixels(view, size, loop))}Z" for loop in loops), name or "RF"
        shapes.append(
            f'<path class="electrode" d="{outline}" stroke="{GREY}" stroke-width="0.7"{_each(fill=fill)}>'
            f"<title>{text(name)}</title></path>"
        )
        if anchor is not None:
            short = name if len(name) <= _LONGEST_LABEL else f"{name[:3]}…{name[-4:]}"
            x, y = _pixels(view, size, anchor)
            labels.append(_label(x, y + 4, short, "middle"))
    trails, ions = (
        _pixels(view, size, points @ view.axes.T) for points in (scene.path.values, scene.positions)
    )
    content = "".join(shapes + labels) + _trails(trails) + _ions(ions, 5) + _scale(view, size)
    title = "The ion's path" if trails.shape[1] == 1 else "The ions' paths"
    return _pane(size, title + " over the electrodes" * bool(shapes), content)


def _close_up(scene: Scene) -> str:
    view, (centres, curvature) = scene.close_view, scene.well
    in_plane, repels = view.axes @ curvature @ view.axes.T, np.linalg.eigvalsh(curvature)[:, 0] <= 0
    # A trap that repels has no bottom, so its contour is drawn about the ions.
    centres = (np.where(repels[:, None], scene.positions.mean(axis=1), centres) - scene.centres) @ view.axes.T
    level = filling_level(in_plane)
    contours = [
        _points(_pixels(view, _SQUARE, centre + 0.9 * view.half * equipotential(matrix, level, 120)))
        for centre, matrix in zip(centres, in_plane, strict=True)
    ]
    ions = (scene.positions - scene.centres[:, None]) @ view.axes.T
    # Between two wells there is none to show.
    near = (np.abs(ions) / view.half).max(axis=(1, 2)) < 1
    contours = [contour if shown else "" for contour, shown in zip(contours, near, strict=True)]
    colours = [RED if repulsive else BLUE for repulsive in repels]
    content = (
        f'<polygon points="{contours[-1]}" fill="none" stroke="{GREY}" stroke-dasharray="4 3"/>'
        f'<polygon class="well" fill-opacity="0.15"{_each(points=contours, fill=colours, stroke=colours)}/>'
    )
    if not scene.traces.travels:
        content += _trails(_pixels(view, _SQUARE, (scene.path.values - scene.centres[0]) @ view.axes.T))
    content += _ions(_pixels(view, _SQUARE, ions), 7)
    return _pane(_SQUARE, "The well, close up", content + _scale(view, _SQUARE))


def _axial_well(scene: Scene, view: View) -> str:
    places, potential = scene.axial_potential()
    along = scene.positions @ view.axes[0]
    heights = np.array([np.interp(ions, places, row) for ions, row in zip(along, potential, strict=True)])
    # Farther out, and in mid-move, the potential would dwarf the wells.
    beside = along[:, :, None] + np.array([-0.5, 0.5]) * scene.traces.model.calibration.height
    depth = max(np.abs(np.interp(beside[end], places, potential[end])).max() for end in (0, -1))
    span = 3 * max(depth, 2 * np.abs(heights).max())
    # It lies under the whole view, and shares its scale along the axis.
    side_view = View(view.axes, np.array([view.centre[0], span / 4]), np.array([view.half[0], span / 2]))
    curves = [_points(_pixels(side_view, _LOW, np.column_stack([places, row]))) for row in potential]
    bar = _round_below(span / 3)
    content = (
        f'<polyline points="{curves[-1]}" fill="none" stroke="{GREY}" stroke-dasharray="4 3"/>'
        f'<polyline class="well" fill="none" stroke="{BLUE}" stroke-width="2"{_each(points=curves)}/>'
        + _ions(_pixels(side_view, _LOW, np.stack([along, heights], axis=-1)), 5)
        + f'<path d="M14,{_LOW[1] - 12}v{-_LOW[1] * bar / span:.1f}" stroke="{INK}" stroke-width="2"/>'
        + _label(20, _LOW[1] - 14, f"{1e3 * bar:g} mV")
    )
    return _pane(_LOW, f"The static potential along {view.names[0]}", content)


def _tiles(scene: Scene) -> str:
    tiles = "".join(
        f'<span class="electrode"{_each(style=[f"background:{fill}" for fill in fills])}>{text(name)}</span>'
        for name, fills in zip(scene.traces.model.calibration.electrodes, _fills(scene), strict=True)
    )
    return f'<div class="listed">The electrodes<div class="tiles">{tiles}</div></div>'


def _fills(scene: Scene) -> list[list[str]]:
    return voltage_colours(scene.volts.T / (np.abs(scene.volts).max() or 1.0))


def _readout(scene: Scene) -> str:
    assert scene.traces.frequencies
    times = [f"{1e6 * time:.2f} µs" for time in scene.time]
    numbers = list(map(_moment_text, scene.positions, scene.traces.frequencies.at(scene.time)))
    time, rest = (f'data-moves data-each-text="{"|".join(texts)}">{texts[0]}' for texts in (times, numbers))
    return f'<p class="readout"><b id="time" {time}</b><span {rest}</span></p>'


def _moment_text(positions: Array, frequencies: Array) -> str:
    """Every ion and mode, or for many ions the slowest modes and the fastest."""
    megahertz = frequencies / 1e6
    if len(positions) > _IONS_LISTED:
        return f"   {len(positions)} ions\nmodes at {_listed(megahertz[:3], 3)}, … {megahertz[-1]:z.3f} MHz"
    places = (
        f"   ion {ion} at ({_listed(1e6 * position, 2)}) µm" for ion, position in enumerate(positions, 1)
    )
    return f"{''.join(places)}\nmodes at {_listed(megahertz, 3)} MHz"


def _listed(values: Array, digits: int) -> str:
    return ", ".join(f"{value:z.{digits}f}" for value in values.tolist())


def _each(**attributes: list[str]) -> str:
    """Attributes with their value at each moment. The first is there without the script."""
    first = "".join(f' {name}="{values[0]}"' for name, values in attributes.items())
    changing = {name: "|".join(values) for name, values in attributes.items() if len(set(values)) > 1}
    later = "".join(f' data-each-{name}="{values}"' for name, values in changing.items())
    return first + (later and f" data-moves{later}")


def _pane(size: Array, title: str, content: str) -> str:
    shape = "square" if size[0] == size[1] else "wide"
    opening = f'<svg viewBox="0 0 {size[0]} {size[1]}" role="img" aria-label="{text(title)}">'
    return f'<div class="{shape}">{text(title)}{opening}{content}</svg></div>\n'


def _pixels(view: View, size: Array, points: Array) -> Array:
    return size / 2 * (1 + (points - view.centre) / view.half * [1, -1])


def _points(pixels: Array) -> str:
    return " ".join(["%.1f,%.1f"] * len(pixels)) % tuple(pixels.ravel().tolist())


def _trails(pixels: Array) -> str:
    """Of each ion (n, ions, 2), with a ring where it ends."""
    trails = []
    for ion, trail in enumerate(pixels.round(1).swapaxes(0, 1)):
        moved, looks = np.append(True, np.diff(trail, axis=0).any(axis=1)), f'stroke="{ion_colour(ion)}"'
        trails.append(
            f'<g fill="none" stroke-width="1.5" {looks}>'
            f'<polyline class="path" points="{_points(trail[moved])}"/>'
            f'<circle cx="{trail[-1, 0]}" cy="{trail[-1, 1]}" r="9"/></g>'
        )
    return "".join(trails)


def _ions(pixels: Array, radius: int) -> str:
    def numbers(values: Iterable[float]) -> list[str]:
        return [f"{value:.1f}" for value in values]

    return "".join(
        f'<circle class="ion" r="{radius}" fill="{ion_colour(ion)}" stroke="#fff"'
        f"{_each(cx=numbers(x), cy=numbers(y))}><title>ion {ion + 1}</title></circle>"
        for ion, (x, y) in enumerate(pixels.transpose(1, 2, 0).tolist())
    )


def _scale(view: View, size: Array) -> str:
    """A bar of a round length, and the names of the axes."""
    length, (right, up) = _round_below(0.6 * view.half[1]), view.names
    width = size[0] / 2 * length / view.half[0]
    return (
        f'<path d="M10,{size[1] - 10}h{width:.1f}" stroke="{INK}" stroke-width="2"/>'
        + _label(10, size[1] - 17, f"{1e6 * length:g} µm")
        + _label(size[0] - 8, size[1] - 9, f"→ {right},  ↑ {up}", "end")
    )


def _label(x: float, y: float, words: str, anchor: str = "start") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}">{text(words)}</text>'


def _round_below(value: float) -> float:
    decade = 10.0 ** math.floor(math.log10(value))
    return decade * max(digit for digit in (1, 2, 5) if digit * decade <= 1.001 * value)
