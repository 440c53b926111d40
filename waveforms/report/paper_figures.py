"""The data figures of Lu, Lizuain and Muga, drawn from the columns that `waveforms.design.paper` computes."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse

from waveforms.design.paper import DURATION, LEVELS, RATIO, Columns
from waveforms.report.figure import ShownFigure

# As in the caption of the paper's figure 3.
_STYLES = (("tab:purple", "-"), ("tab:red", "--"), ("tab:blue", "-."), ("tab:brown", ":"))
_USUAL_CASE = f"$t_f = {DURATION:g}$, $w_2 = {RATIO:g}$"
_SYMBOLS = {"lambda": r"\lambda", "duration": "t_f", "ratio": "w_2"}


def draw(name: str, data: Columns) -> Figure:
    """The figure of this name, from its entry in `figure_data()`."""
    return _DRAWERS[name](data)


def _equipotentials(data: Columns) -> Figure:
    figure, panels = _panels(f"Figure 2. Equipotentials, from light to dark in time; {_USUAL_CASE}", 2, 2)
    figure.set_size_inches(7.5, 7.5)
    reach = 1.1 / np.sqrt(min(data["eigenvalue1"].min(), data["eigenvalue2"].min()))
    for panel, ((lambda_,), rows) in zip(panels, _groups(data, "lambda"), strict=True):
        widths, heights = 2 / np.sqrt([rows["eigenvalue1"], rows["eigenvalue2"]])
        shades = colormaps["Blues"](0.3 + 0.7 * rows["time"] / DURATION)
        for width, height, angle, shade in zip(
            widths, heights, np.degrees(rows["angle"]), shades, strict=True
        ):
            panel.add_patch(Ellipse((0, 0), width, height, angle=angle, fill=False, color=shade, lw=1.5))
        panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect=1, xlabel="$x$", ylabel="$y$")
        panel.set_title(_label("lambda", lambda_))
    return figure


def _angle(data: Columns) -> Figure:
    figure, (angle, speed) = _panels(f"Figure 3. Angle of the trap; {_USUAL_CASE}", 1, 2)
    _family(angle, data, "time", "angle", "lambda", xlabel="$t$", ylabel=r"$\theta$")
    angle.set_yticks([0, np.pi / 4, np.pi / 2], ["0", r"$\pi/4$", r"$\pi/2$"])
    _family(speed, data, "time", "angular speed", "lambda", xlabel="$t$", ylabel=r"$\dot\theta$")
    speed.set(ylim=(-0.05, 2), title=f"The cut peak reaches {data['angular speed'].max():.2f}")
    return figure


def _coupling(data: Columns) -> Figure:
    figure, (panel,) = _panels(f"Figure 4. Coupling; {_USUAL_CASE}", 1, 1)
    _family(panel, data, "time", "M12", "lambda", xlabel="$t$", ylabel="$M_{12}$")
    return figure


def _frequencies(data: Columns) -> Figure:
    figure, panels = _panels(f"Figure 5. Squared trap frequencies; {_USUAL_CASE}", 2, 2)
    for panel, ((lambda_,), rows) in zip(panels, _groups(data, "lambda"), strict=True):
        panel.plot(rows["time"], rows["eigenvalue1"], "--", label=r"$\omega_1^2$")
        panel.plot(rows["time"], rows["eigenvalue2"], label=r"$\omega_2^2$")
        panel.set(xlabel="$t$", ylabel=r"$\omega^2$", title=_label("lambda", lambda_))
        panel.legend()
    return figure


def _b(data: Columns) -> Figure:
    figure, panels = _panels("Figure 6. The chance $b$ that a quantum ends in the wrong mode", 1, 2)
    cases = ("ratio", RATIO, "duration"), ("duration", DURATION, "ratio")
    for panel, (fixed, value, varied) in zip(panels, cases, strict=True):
        rows = dict(_groups(data, fixed))[value,]
        _family(panel, rows, "lambda", "b", varied, xlabel=r"$\lambda$", ylabel="$b$")
        panel.set_title(_label(fixed, value))
    return figure


def _least_lambda(data: Columns) -> Figure:
    figure, (panel,) = _panels(r"Figure 7. The least $\lambda$ with $b = 0$", 1, 1)
    _family(panel, data, "duration", "least lambda", "ratio", xlabel="$t_f$", ylabel=r"$\lambda_{min}$")
    return figure


def _energy(data: Columns) -> Figure:
    title = f"Figure 8. Mean energy (points) and the levels of up to two quanta; {_label('ratio', RATIO)}"
    figure, panels = _panels(title, 2, 2)
    for panel, ((*state, duration), rows) in zip(panels, _groups(data, "n", "k", "duration"), strict=True):
        for n, k in LEVELS:
            energies = rows[f"level {n} {k}"]
            panel.plot(rows["time"], energies, color="tab:blue", lw=1.8 if [n, k] == state else 0.7)
            panel.annotate(f" {n},{k}", (duration, energies[-1]), va="center", size=8, color="tab:blue")
        panel.plot(rows["time"][::5], rows["energy"][::5], ".", color="tab:red")
        case = f"{_label('duration', duration)}, {_label('lambda', rows['lambda'][0])}"
        panel.set(xlabel="$t$", ylabel="$E$", xlim=(0, 1.08 * duration))
        panel.set_title(rf"$|{state[0]},{state[1]}\rangle_i$, {case}")
    return figure


def _panels(title: str, rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    figure = ShownFigure(figsize=(2 + 4 * columns, 1 + 3 * rows), dpi=130, layout="constrained")
    figure.suptitle(title)
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def _family(panel: Axes, data: Columns, x: str, y: str, varied: str, **labels: str) -> None:
    """One curve for each value of the column `varied`."""
    for ((value,), rows), (colour, dashes) in zip(_groups(data, varied), cycle(_STYLES)):
        panel.plot(rows[x], rows[y], dashes, color=colour, label=_label(varied, value))
    panel.set(**labels)
    panel.legend()


def _groups(data: Columns, *keys: str) -> Iterator[tuple[tuple[Any, ...], Columns]]:
    """The rows that share their values of `keys`, in the order of the table."""
    labels = list(zip(*(data[key] for key in keys), strict=True))
    for label in dict.fromkeys(labels):
        chosen = [other == label for other in labels]
        yield label, {name: column[chosen] for name, column in data.items()}


def _label(name: str, value: float) -> str:
    return f"${_SYMBOLS[name]} = {value:g}$"


_DRAWERS = {
    "figure2-equipotentials": _equipotentials,
    "figure3-angle": _angle,
    "figure4-coupling": _coupling,
    "figure5-frequencies": _frequencies,
    "figure6-b": _b,
    "figure7-least-lambda": _least_lambda,
    "figure8-energy": _energy,
}
