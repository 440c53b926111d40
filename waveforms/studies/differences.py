"""Whether two experiments differ in anything that changes a voltage."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from hardware.drivers import check_playlist
from hardware.drivers.model import SOURCE_IMPEDANCE
from hardware.errors import UnplayableError
from waveforms.errors import InputError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.program import Program

# These only judge a waveform once it is made.
_LIMITS = ("expected_limit", "error_limit", "frequency_limit")
# The same quantity in another unit differs in its last digits.
_ROUNDING = 1e-12


def changed_key(program: Program, other: Experiment, keys: Iterable[str] | None = None) -> str | None:
    """The first of the experiment's `keys`, by default all, in which `other` asks for other voltages.

    An address, a trigger setting or an unused instrument changes none.
    """
    then, now = program.experiment.document, other.document
    for key in (key for key in {**then, **now} if key not in _LIMITS) if keys is None else keys:
        if key == "rig":
            same = _same(_wiring(program.experiment), _wiring(other))
            # Codes that their own rig cannot play are refused later, with the true cause.
            same &= _can_play(other, program) or not _can_play(program.experiment, program)
        elif key in ("ion", "ions"):
            same = _same(*([[ion.mass, ion.charge] for ion in e.ions] for e in (program.experiment, other)))
        else:
            same = _same(then.get(key), now.get(key))
        if not same:
            return key
    return None


def in_order_of(program: Program, other: Experiment) -> Experiment:
    """With its instruments and electrodes listed as the program's, whose columns follow that order.

    It is read once more from its document, as a stored experiment has been, so that the two compare.
    """
    stored, document = program.experiment.document, dict(other.document)
    units = document["rig"]["instruments"]
    order = dict.fromkeys(name for name in stored["rig"]["instruments"] if name in units)
    document["rig"] = {**document["rig"], "instruments": order | units}
    if _same(stored["calibration"], document["calibration"]):
        document["calibration"] = stored["calibration"]
    loaded = load_experiment(replace(other, document=document), {}, to_build=False)
    return replace(other, rig=loaded.rig, calibration=loaded.calibration, document=loaded.document)


def on_rig(program: Program, rig: str) -> Program:
    """The same codes for the rig in another file, which may differ only in how its units are reached."""
    experiment = in_order_of(program, load_experiment(program.experiment, {"rig": rig}, to_build=False))
    if changed_key(program, experiment, ["rig"]):
        raise InputError(
            f"{rig}: its lines, loads or levels are not those that {program.experiment.origin} was made "
            "for, so the electrodes would get other voltages. Build the program again for this rig."
        )
    return replace(program, experiment=experiment)


def _wiring(experiment: Experiment) -> dict[str, Any]:
    rig = experiment.rig
    return {
        "sample_rate": rig.sample_rate,
        "fixed": {name: line.get("fixed") for name, line in experiment.document["rig"]["lines"].items()},
        "lines": {
            line.electrode: [
                str(line.channel),
                rig.instrument(line.channel.instrument).load or SOURCE_IMPEDANCE,
                [line.gain, line.offset, rig.delay(line), *line.limits, line.slew],
                [_sorted_parts(roots) for roots in (line.filter.poles, line.filter.zeros)],
            ]
            for line in rig.lines
        },
    }


def _sorted_parts(roots: Iterable[complex]) -> list[float]:
    return np.sort_complex(list(roots)).view(float).tolist()


def _can_play(experiment: Experiment, program: Program) -> bool:
    try:
        check_playlist(experiment.rig, program.playlist)
    except UnplayableError:
        return False
    return True


def _same(one: Any, two: Any) -> bool:
    """Of plain data, in which a quantity is a number and an SI unit."""
    if one == two:
        return True
    if isinstance(one, Mapping) and isinstance(two, Mapping):
        return one.keys() == two.keys() and all(_same(one[key], two[key]) for key in one)
    if isinstance(one, list) and isinstance(two, list):
        return len(one) == len(two) and all(map(_same, one, two))
    (first, _, unit), (second, _, other_unit) = (str(value).partition(" ") for value in (one, two))
    try:
        return unit == other_unit and math.isclose(float(first), float(second), rel_tol=_ROUNDING)
    except ValueError:
        return False
