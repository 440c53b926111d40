"""What the page says of each plot, for the kind of program at hand."""

from __future__ import annotations

import numpy as np

from waveforms.report.scene import Scene
from waveforms.report.traces import Traces

ALT_TEXTS = {
    "overview": "The trap's ellipse at several times, or the ions' paths, beside the electrode voltages",
    "causes": "The quanta that each cause adds, beside the forecast",
    "positions": "The ions' positions against time",
    "modes": "The frequency of each mode against time",
    "wells": "The micromotion of each ion, and the tilt and the depth of its well, against time",
    "route": "The ions' ways over the chip, and the pseudopotential, height and modes along them",
    "loss": "The ions' positions against time, until one is lost",
    "ellipse": "The trap's ellipse at a series of times",
    "eigenvalues": "The trap's eigenvalues, as frequencies, against time",
    "channels": "Channel voltages against time, and the span of each within its limits",
    "electrodes": "Electrode voltages against time, and the span of each line within its limits",
    "slew": "The slew of each line against time, and its span within its limit",
    "excitation": "Quanta of squeezing and of displacement against time",
    "errors": "The terms of the error before and after refinement, against the limit",
    "tolerances": "The quanta that each of the largest tolerances adds",
}
_OF_A_DESIGN = {
    "channels": "There is no waveform. These voltages make the designed curvature and pass the limits by as "
    "little as they can, with nothing added for filters or for a translation.",
    "electrodes": "The same at the electrodes. A line is bound by its own limits and by its channel's range.",
    "slew": "The slew of those voltages, for the lines that have a slew limit.",
}


def captions(traces: Traces) -> dict[str, str]:
    record, count = traces.record, len(traces.model.ions)
    ions, trap = "An ion" if count == 1 else "The ions", _trap(traces)
    if count == 1 and traces.path:
        frequencies = "The frequencies of the ion's three modes."
    else:
        frequencies = "The trap's secular curvature, as frequencies."
    words = {
        "causes": "Each bar is the mean that one cause adds on its own. The forecast has all at once, "
        "with what the waveform leaves on the rig as described.",
        "positions": "On the rig as described, without the micromotion.",
        "modes": f"The frequencies of all {3 * count} modes about the ions' places of the moment"
        + ", with their repulsion" * (count > 1)
        + ". Modes of one frequency lie on top of one another, and below zero a mode is unstable.",
        "wells": "Each ion has a curve. The micromotion is an amplitude."
        + (
            " The tilt is the direction of the slower radial mode. The depth is the lower barrier along the "
            "axis, which falls to zero where a well splits."
        )
        * (not traces.model.in_junctions),
        "route": "Left: the ways, which start at the dots, over the RF's pseudopotential. Right: the "
        "pseudopotential at the ion, its height, and the frequencies of all modes. Modes that meet may mix.",
        "loss": "The waveform does not hold the ions. Their paths are shown with the micromotion, up to the "
        "cross, where the red one is given up.",
        "ellipse": f"An equipotential and axis 1 in the plane of the move; red if any axis repels. {trap}",
        "eigenvalues": f"{frequencies} Below zero, an axis repels. {trap}",
        "channels": "The samples. A channel is bound by its range and by its lines' limits.",
        "electrodes": "What arrives behind the filters. Limits apply ahead of them, and so do the bars. "
        "Curves that cover one another have the same colour.",
        "slew": "From one sample to the next, for the lines that have a slew limit.",
        "excitation": f"{ions} from the ground state, summed over the modes of the trap of each moment, "
        "at one RF phase and with the rig exactly as described. Only what is left once the lines have "
        "settled is an error. In a gap, no stable modes were found."
        + " An ion that keeps up with a moving well counts as displaced, by its speed." * traces.travels
        + " The parts follow one another at once." * (len(record.parts) > 1),
        "errors": "The total is the sum of the three terms above it, each at its worst RF phase. "
        "They and the limit are for the rig exactly as described.",
        "tolerances": "The errors of single lines and of the RF, one at a time. To first order, the quanta "
        "grow as the square of the error.",
    }
    return words if record.parts else words | _OF_A_DESIGN


def player_caption(scene: Scene) -> str:
    traces, peak = scene.traces, np.abs(scene.volts).max()
    scale = f"from blue at −{peak:.2g} V through white to red at +{peak:.2g} V"
    sentences = [
        "On the rig as described, without the micromotion. A ring marks where an ion ends, "
        "and the last well is dashed.",
        f"The electrodes are coloured {scale}."
        if scene.geometry
        else f"The calibration has no outlines, so the electrodes are listed, {scale}.",
    ]
    if traces.turns or not traces.travels:
        about = "follows the middle of the ions" if traces.travels else "is centred on the RF null"
        sentences.append(f"The close-up {about}, and shows an equipotential, in red while the trap repels.")
    return " ".join(sentences)


def _trap(traces: Traces) -> str:
    """Whose trap is drawn, and how its design is."""
    record, crystal = traces.record, len(traces.model.ions) > 1
    where = "This is the trap alone, without the ions' repulsion. " * crystal
    where += "It is taken at the first ion. " * (crystal and traces.travels)
    if traces.made is None:
        return where + "This is the design."
    if traces.compared is None:
        robust = " The design is left out, since a robust waveform takes longer and departs from it."
        return where + "This is what the electrodes make." + robust * bool(record.summary.get("robust"))
    moved = " Each move of the design is drawn from the time at which it starts in the waveform."
    several = sum(step["kind"] != "hold" for step in record.summary["steps"]) > 1
    return where + "Solid: what the electrodes make. Dashed: the design." + moved * several
