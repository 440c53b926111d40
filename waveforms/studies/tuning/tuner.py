"""`Tuner`: it asks for probes, is told their quanta, and gives the waveform that leaves the least."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from hardware.playlist import fingerprint
from waveforms.arrays import Array
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.readings import checked_readings
from waveforms.files.outputs.tuning_folder import TuningFolder, probe_file
from waveforms.files.outputs.tuning_state import TuningState
from waveforms.files.text.documents import Source
from waveforms.files.text.encodings import PathLike
from waveforms.program import Program, build
from waveforms.progress import Progress, silent
from waveforms.studies.part_forecasts import excess, fragility, part_forecasts
from waveforms.studies.tuning import stored_work
from waveforms.studies.tuning.part_tuning import PartTuning
from waveforms.studies.tuning.summaries import Change, described, moving_parts
from waveforms.studies.tuning.variants import Variants


class Tuner:
    """Tunes an experiment's waveform to the rig that plays it.

    With waits, it tunes the `part` (from 1) that is named. By default that is the first that moves, and then
    each other one that is beyond the `expected_limit`. With a `folder`, every round is saved there, and a
    tuning that the folder holds already goes on. `changes` are those of `build`.
    """

    def __init__(
        self,
        experiment: Source | Experiment,
        changes: Mapping[str, Any] | None = None,
        *,
        folder: PathLike | None = None,
        part: int | None = None,
        progress: Progress = silent,
    ) -> None:
        loaded = load_experiment(experiment, changes)
        if loaded.correction:
            loaded = load_experiment(loaded, {"correction": []})
            ignored = "the tuning starts without the `correction`, and takes its place."
            loaded = replace(loaded, warnings=(*loaded.warnings, ignored))
        self._folder = None if folder is None else TuningFolder(Path(folder))
        self._parts: dict[int, PartTuning] = {}
        self._probes: dict[int, list[Program]] = {}
        self._is_named = False
        if self._folder and self._folder.is_begun:
            self._resume(self._folder, loaded, part)
        else:
            self._start(loaded, part, progress)

    @property
    def base(self) -> Program:
        """The waveform before any tuning."""
        return self._base

    @property
    def part(self) -> int:
        """The part (from 1) that is being tuned. The quanta are read after its trigger."""
        return self._index + 1

    @property
    def rounds(self) -> int:
        """How many have been told."""
        return sum(len(tuning.state.rounds) for tuning in self._parts.values())

    @property
    def awaited_round(self) -> int | None:
        """The number of the round whose probes `ask` last gave, until it is told."""
        state = self._parts[self._index].state
        return state.numbers[-1] if state.asked else None

    @property
    def frequencies(self) -> list[float]:
        """Of the modes that the columns of the readings stand for, in Hz."""
        return self._parts[self._index].variants.frequencies

    @property
    def warnings(self) -> list[str]:
        """All that was found wrong with the readings."""
        return [warning for tuning in self._parts.values() for warning in tuning.state.warnings]

    @threadpool_limits.wrap(1)
    def ask(self, part: int | None = None) -> list[Program]:
        """The probes to measure next, the same until they are told. Empty once nothing more can be gained.

        Naming a `part` turns to that one, and keeps what the others have learnt.
        """
        self._catch_up()
        self._turn_to(part)
        for index in self._parts_to_tune():
            if not (tuning := self._tuning(index)).state.asked and not len(tuning.kicks):
                continue
            if not tuning.state.asked:
                with self.writing():
                    self._ask_anew(index)
            if index not in self._probes:
                assert self._folder
                state = self._parts[index].state
                self._probes[index] = stored_work.load_probes(self._folder.path, state, self.base.experiment)
            self._index = index
            return list(self._probes[index])
        return []

    @threadpool_limits.wrap(1)
    def tell(self, quanta: ArrayLike, sigma: ArrayLike) -> list[str]:
        """The readings (probes, modes) of the probes last asked for, slowest mode first; NaN if not measured.

        Returns what is wrong with them, which is also raised as a warning and kept in `warnings`.
        """
        with self.writing():
            if not (asked := self._parts[self._index].state.asked):
                raise InputError(
                    "No probes await readings. Call `ask`, and tell the readings of what it returns."
                )
            return self._take(self._index, checked_readings(quanta, sigma, len(asked), len(self.frequencies)))

    @threadpool_limits.wrap(1)
    def tell_table(self, path: PathLike) -> list[str] | None:
        """As `tell`, from a table like readings.csv. None if all of its readings have been told before."""
        with self.writing():
            tunings = sorted(self._parts.values(), key=lambda tuning: tuning.state.part != self._index)
            if (found := stored_work.new_readings(Path(path), tunings)) is None:
                return None
            state = found[0].state
            if self._folder:
                stored_work.require_same_probes(Path(path), state.numbers[-1], self._folder.path)
            return self._take(state.part, found[1])

    @threadpool_limits.wrap(1)
    def best(self, *, limited: bool = True) -> Program:
        """The waveform that the readings so far favour. Its forecast is that of the most fragile part.

        If it is `limited`, any part's forecast beyond the `expected_limit` raises `RefusedError`.
        """
        self._catch_up()
        program = self._program(self._parts[self._index].best)
        forecasts, experiment = program.summary["part_forecasts"], self.base.experiment
        faults = [excess(forecast, experiment.expected_limit if limited else None) for forecast in forecasts]
        if not any(faults):
            return program
        index = max(np.flatnonzero(list(map(bool, faults))).tolist(), key=lambda k: fragility(forecasts[k]))
        remedy = "Measure more rounds or more modes"
        if index + 1 not in program.summary["tuning"]["parts"]:
            remedy = f"Tune it with `part` {index + 1}" if index in self._moving else "Shorten it"
        subject = f"part {index + 1}" if len(forecasts) > 1 else "the waveform"
        message = (
            f"{experiment.origin}: after these readings {subject} {faults[index]}. {remedy}, "
            "or raise the limit."
        )
        details = {"status": "refused", "reason": "expected_quanta", "message": message}
        raise RefusedError(message, "expected_quanta", {**program.summary, **details})

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Keeps other writers out of the folder. Raises `InputError` if one has told readings meanwhile."""
        with self._folder.locked() if self._folder else nullcontext():
            self._catch_up()
            yield

    @threadpool_limits.wrap(1)
    def _start(self, experiment: Experiment, part: int | None, progress: Progress) -> None:
        if not experiment.refine:
            raise InputError(f"{experiment.origin}: tuning needs the refinement. Remove `refine: false`.")
        if folder := self._folder:
            folder.prepare()
        # The limit is for the tuned waveform.
        base = build(replace(experiment, expected_limit=None), progress=progress)
        self._set_base(replace(base, experiment=experiment), fingerprint(base.playlist))
        self._index = next(iter(self._moving), 0)
        self._turn_to(part)
        state = self._tuning(self._index).state
        if folder:
            with folder.locked():
                if folder.is_begun:
                    # Another writer began while this one was building.
                    self._resume(folder, experiment, part)
                else:
                    stored_work.save_base(folder, self.base)
                    folder.write(state)

    @threadpool_limits.wrap(1)
    def _resume(self, folder: TuningFolder, experiment: Experiment, part: int | None) -> None:
        states = folder.read()
        latest = max(states.values(), key=lambda state: max(state.numbers, default=0))
        base = stored_work.load_base(folder.path, latest.fingerprint, experiment)
        self._set_base(base, latest.fingerprint)
        if not all(index in self._moving for index in states):
            raise InputError(f"{folder.path}: it tunes a part that does not move. Restore it from a copy.")
        self._parts = {index: self._resumed(state) for index, state in states.items()}
        self._index = latest.part
        self._turn_to(part)

    def _set_base(self, base: Program, known_as: str) -> None:
        self._base = replace(base, summary={**base.summary, "part_forecasts": part_forecasts(base)})
        self._fingerprint, self._moving = known_as, moving_parts(base)

    def _resumed(self, state: TuningState) -> PartTuning:
        return PartTuning(Variants(self.base, state.part, state.plan), state)

    def _turn_to(self, part: int | None) -> None:
        if part is None:
            return
        if not isinstance(part, int) or not 1 <= part <= len(self.base.parts):
            raise InputError(
                f"{self.base.experiment.origin}: there is no part {part}. Choose `part` from 1 to "
                f"{len(self.base.parts)}; each `wait` between steps starts a new one."
            )
        self._tuning(part - 1)
        self._index, self._is_named = part - 1, True

    def _tuning(self, index: int) -> PartTuning:
        """A part that has not been begun is planned now, and saved with its first probes."""
        if index not in self._parts:
            variants = Variants.planned(self.base, index)
            unread = np.zeros((2, 0, len(variants.plan.reach)))
            self._parts[index] = PartTuning(
                variants, TuningState(self._fingerprint, index, variants.plan, unread)
            )
        return self._parts[index]

    def _parts_to_tune(self) -> list[int]:
        forecasts, limit = self.base.summary["part_forecasts"], self.base.experiment.expected_limit
        begun = [index for index, tuning in self._parts.items() if tuning.state.numbers]
        beyond = [index for index in self._moving if excess(forecasts[index], limit)]
        return [self._index, *([] if self._is_named else sorted({*begun, *beyond} - {self._index}))]

    def _catch_up(self) -> None:
        """Probes that another writer has asked for are taken over. Its readings make this tuner stale."""
        if not self._folder:
            return
        states = self._folder.read()
        ours = {index: tuning.state for index, tuning in self._parts.items()}
        if _told(states) != _told(ours) or any(s.fingerprint != self._fingerprint for s in states.values()):
            raise InputError(
                f"{self._folder.path}: another command or `Tuner` has changed this tuning since it was "
                f"opened here. It has {len(_told(states))} rounds now, and nothing was written. "
                "Open it again to go on from there."
            )
        for index, state in states.items():
            if index not in ours or ours[index].numbers != state.numbers:
                self._parts[index] = self._resumed(state)
                self._probes.pop(index, None)

    def _ask_anew(self, index: int) -> None:
        if (tuning := self._parts[index]).state.asked:
            return
        number = 1 + max(max(other.state.numbers, default=0) for other in self._parts.values())
        changes = [tuning.variants.probe(tuning.belief, kick) for kick in tuning.kicks]
        probes = [self._program(change, probe) for probe, change in enumerate(changes, 1)]
        if self._folder:
            for probe, program in enumerate(probes, 1):
                program.save(probe_file(self._folder.path, number, probe))
        self._keep(tuning.asking(number, changes))
        self._probes[index] = probes

    def _take(self, index: int, readings: Array) -> list[str]:
        tuning, faults = self._parts[index].told(readings)
        self._keep(tuning)
        self._probes.pop(index, None)
        for fault in faults:
            warnings.warn(fault, stacklevel=4)
        return faults

    def _keep(self, tuning: PartTuning) -> None:
        """On the disk first, so that a failure leaves the tuner as it was."""
        if self._folder:
            self._folder.write(tuning.state)
        self._parts[tuning.state.part] = tuning

    def _program(self, change: Change, probe: int | None = None) -> Program:
        """With this `change` to one part, and every other part that has readings at its best."""
        told = {index: tuning for index, tuning in sorted(self._parts.items()) if tuning.state.rounds}
        others = [tuning.best for index, tuning in told.items() if index != change.index]
        labels = {
            "part": change.index + 1,
            "parts": [index + 1 for index in told],
            "rounds": self.rounds,
            "readings": sum(len(tuning.state.effects) for tuning in told.values()),
            "probe": probe,
        }
        notes = self.warnings
        if len(self.base.parts) > 1 and probe:
            notes.append(f"this probes part {change.index + 1}. Cool before its trigger, and read after it.")
        elif len(self.base.parts) > 1:
            notes += [f"part {index + 1} is not tuned." for index in self._moving if index not in told]
        return described(self.base, change, others, labels, notes)


def _told(states: Mapping[int, TuningState]) -> set[tuple[int, str]]:
    """Each round's number, with its readings."""
    return {
        (number, repr(told.quanta.tolist()))
        for state in states.values()
        for number, told in zip(state.numbers, state.rounds, strict=False)
    }
