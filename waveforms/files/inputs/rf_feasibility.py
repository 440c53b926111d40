"""Whether the RF drive can hold the ion at anything like the frequencies that the protocol asks for."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np

from calibrations.calibration import Calibration, RfDrive
from calibrations.diagnostics import EDGE_OF_STABILITY
from waveforms.experiment import Experiment, Move, StatedWell
from waveforms.files.text.documents import Document, Key
from waveforms.files.text.wording import with_prefix

_HIGHEST_ADVISED_Q = 0.6
_FAR_TOO_WEAK = 3
_FAR_TOO_FAST = 5000
_USUAL_DRIVES = (1e6, 1e9)
_LAPLACE = 0.02


def check_rf(experiment: Experiment, document: Document, calibration: Document) -> None:
    rf, wanted = experiment.calibration.rf, wanted_frequencies(experiment)
    assert rf is not None
    ions = experiment.ions
    try:
        with np.errstate(all="raise", under="ignore"):
            ion = max(ions, key=lambda ion: float(np.abs(rf.mathieu_q(ion)).max()))
            q = np.abs(np.linalg.eigvalsh(rf.mathieu_q(ion)))
    except (ArithmeticError, np.linalg.LinAlgError):
        raise calibration.error(
            ("rf",), "these values give no finite Mathieu q. Check their sizes."
        ) from None
    # The squares of the three secular frequencies sum to the square of this, whatever the DC voltages are.
    held = rf.frequency * math.hypot(*q) / math.sqrt(8)
    key, pair = max(wanted.items(), key=lambda item: math.hypot(*item[1]), default=((), (0.0, 0.0)))
    drive, asked = with_prefix(rf.frequency, "Hz"), with_prefix(max(pair), "Hz")
    unusual = not _USUAL_DRIVES[0] <= rf.frequency < _USUAL_DRIVES[1]

    slow = rf.frequency <= 2 * max(pair)
    if slow or rf.frequency > _FAR_TOO_FAST * max(pair) > 0:
        fault = "less than twice" if slow else f"over {_FAR_TOO_FAST} times"
        fact = f"the RF's {drive} is {fault} the secular frequency of {asked}. Check the unit, and"
        if unusual or q.max() > EDGE_OF_STABILITY:
            way = "raise" if slow else "lower"
            advice = f"{way} `frequency` to some 10 to 100 times the secular one."
            raise calibration.error(("rf", "frequency"), f"{fact} {advice}")
        way = "lower" if slow else "raise"
        raise document.error(key, f"{fact} {way} `{key[-1]}`, or else mend the RF's `frequency`.")

    # The third mode gets twice the faster of the two, which leaves room for a move to overshoot.
    advised = math.hypot(*pair, 2 * max(pair)) / held if held and max(pair) else math.inf
    strength = "amplitude" if rf.q is None else "q"
    place = ("rf", "frequency" if unusual else strength)
    if q.max() > EDGE_OF_STABILITY:
        raise calibration.error(
            place,
            f"the RF at {drive} gives {ion.name} a Mathieu q of {q.max():.3g}, and no ion is held above "
            f"{EDGE_OF_STABILITY}. Lower `{strength}`{_advice(rf, advised, q.max())}"
            + ", or raise `frequency`" * (rf.q is None)
            + ".",
        )
    if held * _FAR_TOO_WEAK < math.hypot(*pair) and _obeys_laplace(experiment.calibration):
        raise calibration.error(
            place,
            f"the RF at {drive} (q = {q.max():.3g}) holds {ion.name} at {with_prefix(held, 'Hz')} at most, "
            f"and the protocol asks for {asked}. Check the units, and raise `{strength}`"
            f"{_advice(rf, advised, q.max())}"
            + ", lower `frequency`" * (rf.q is None)
            + f", or lower `{key[-1]}`.",
        )


def wanted_frequencies(experiment: Experiment) -> Mapping[Key, tuple[float, ...]]:
    """The secular frequencies (Hz) that the steps and the layouts state, by key, in the order of time."""
    wanted: dict[Key, tuple[float, ...]] = {}
    layouts: dict[Key, Sequence[StatedWell]] = {
        ("layouts", name): wells for name, wells in experiment.layouts.items()
    }
    for index, step in enumerate(experiment.protocol):
        for name in ("frequencies", "final_frequencies"):
            wanted |= {("protocol", index, name): tuple(pair)} if (pair := getattr(step, name, None)) else {}
        given = (
            {"from": step.start, "to": step.end}
            if isinstance(step, Move)
            else {"at": getattr(step, "at", None)}
        )
        layouts |= {
            ("protocol", index, key): wells
            for key, wells in given.items()
            if wells and wells not in layouts.values()
        }
    for key, wells in layouts.items():
        for number, well in enumerate(wells):
            wanted[*key, number, "frequency"] = tuple(filter(None, (well.frequency, well.radial_frequency)))
    return wanted


def _advice(rf: RfDrive, factor: float, q: float) -> str:
    if not q:
        return ""
    factor = min(factor, _HIGHEST_ADVISED_Q / q)
    if rf.q is not None:
        return f" to about {factor:.3g} times its value"
    return f" to about {with_prefix(factor * (rf.amplitude or 0.0), 'V')}"


def _obeys_laplace(calibration: Calibration) -> bool:
    """A model whose static curvature has a trace can confine with no RF at all."""
    curvatures = (calibration.curvature, calibration.stray_curvature[None])
    return all(
        np.abs(np.trace(curvature, axis1=1, axis2=2)).max() <= _LAPLACE * np.abs(curvature).max()
        for curvature in curvatures
    )
