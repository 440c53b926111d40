"""Whether the files of a tuning are its own: the base, the probes and a table of readings."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from hardware.playlist import fingerprint
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.experiment import Experiment
from waveforms.files.inputs.readings import read_readings, rounds_in
from waveforms.files.outputs.tuning_folder import BASE, TuningFolder, probe_file, round_folder
from waveforms.files.outputs.tuning_state import TuningState
from waveforms.program import Program, load_program
from waveforms.studies.differences import changed_key, in_order_of
from waveforms.studies.tuning.part_tuning import PartTuning

# A spreadsheet may have rounded a reading by this share of its sigma.
_RETYPED = 0.01


def save_base(folder: TuningFolder, base: Program) -> None:
    """A start that failed may have left this very base. Any other is somebody's work."""
    folder.require_unused()
    path = folder.path / BASE
    if path.exists() and fingerprint(load_program(path).playlist) != fingerprint(base.playlist):
        raise folder.left_over(BASE)
    base.save(path)


def load_base(folder: Path, expected: str, experiment: Experiment) -> Program:
    """The program with the `expected` fingerprint, for an `experiment` that asks for the same voltages."""
    base = load_program(folder / BASE)
    # An earlier release may have armed it to repeat, which loading puts right.
    if expected not in (fingerprint(base.playlist), fingerprint(replace(base.playlist, repeats=True))):
        raise InputError(
            f"{folder / BASE}: this is not the waveform that was being tuned. Restore it from a "
            "copy, or start again in another folder."
        )
    experiment = in_order_of(base, experiment)
    if key := changed_key(base, experiment):
        raise InputError(
            f"{folder}: its tuning is for another `{key}` than that of "
            f"{experiment.origin}. Undo the change, or start again in another folder."
        )
    return replace(base, experiment=experiment)


def load_probes(folder: Path, state: TuningState, experiment: Experiment) -> list[Program]:
    """Those that await readings, with the addresses that the `experiment` has now."""
    probes = []
    for number, effect in enumerate(state.asked, 1):
        probe = load_program(path := probe_file(folder, state.numbers[-1], number))
        kicks = [mode["kick"] for mode in probe.summary.get("tuning", {}).get("modes", ())]
        if len(kicks) != len(effect.kick) or not np.allclose(kicks, np.abs(effect.kick), 1e-9, 0):
            raise InputError(f"{path}: this is not the probe that was asked for. Restore it from a copy.")
        probes.append(replace(probe, experiment=experiment))
    return probes


def new_readings(path: Path, tunings: Sequence[PartTuning]) -> tuple[PartTuning, Array] | None:
    """The first of the `tunings` whose awaited round is in the table, with its readings (2, probes, modes).

    None if the table only repeats rounds that have been told. Their rows must agree with what was told.
    """
    listed = rounds_in(path)
    known = {number for tuning in tunings for number in tuning.state.numbers}

    def read(tuning: PartTuning, number: int, probes: int, required: bool) -> Array:
        frequencies = tuning.variants.frequencies
        return read_readings(path, number, probes, len(frequencies), frequencies, known, required)

    repeats = False
    for tuning in tunings:
        for number, told in zip(tuning.state.numbers, tuning.state.rounds, strict=False):
            if number in listed:
                again = read(tuning, number, len(told.effects), False)
                agree = np.abs(again - [told.quanta, told.sigma]) <= _RETYPED * told.sigma + 1e-9
                if not (agree | np.isnan(again)).all():
                    raise InputError(
                        f"{path}: round {number} has been told already, with other readings, so these may "
                        "belong to another tuning. Use this tuning's table, or remove that round's rows."
                    )
                repeats |= bool(agree.any())
    waiting = [tuning for tuning in tunings if tuning.state.asked]
    awaited = [tuning for tuning in waiting if tuning.state.numbers[-1] in listed]
    if repeats and not awaited:
        return None
    if not waiting:
        raise InputError(f"{path}: the tuning is finished or not begun, and no probes await readings.")
    tuning = (awaited or waiting)[0]
    return tuning, read(tuning, tuning.state.numbers[-1], len(tuning.state.asked), True)


def require_same_probes(table: Path, number: int, folder: Path) -> None:
    """A table that lies among the probes of another folder must have been read after the same waveforms."""
    place = table.resolve().parent
    if place != round_folder(place.parent, number) or place.parent == folder.resolve():
        return
    for theirs in sorted(place.glob("probe-*.npz")):
        ours = round_folder(folder, number) / theirs.name
        if not ours.exists() or len({fingerprint(load_program(p).playlist) for p in (ours, theirs)}) > 1:
            raise InputError(
                f"{table}: these readings are of the probes beside them, which are not those of {folder}. "
                f"Name their tuning's folder, or play the probes in {round_folder(folder, number)}."
            )
