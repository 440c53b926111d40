"""The folder that keeps a tuning: who may write there, and which of its files belong together.

A state file is replaced in one step, after the probes that it names. So a reader needs no lock, and a writer
that is killed leaves the folder as it was before the step or after it.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from waveforms.errors import InputError
from waveforms.files.outputs.tuning_state import STATE, TuningState, read_state, write_state
from waveforms.files.text.writing import require_writable

BASE = "base.npz"
BEST = "best"
LOCK = "tuning.lock"
# In s. Another writer's step usually ends within this.
_PATIENCE = 10.0
_LATER_STATE = re.compile(r"tuning-part-\d+\.json")
_LEFT_BY_A_TUNING = re.compile(rf"round-\d+|{BEST}|{_LATER_STATE.pattern}")


class TuningFolder:
    """The part that was begun first has `tuning.json`, and each later one a state file of its own."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lock = FileLock(path / LOCK, timeout=_PATIENCE)

    @property
    def is_begun(self) -> bool:
        return (self.path / STATE).exists()

    @contextmanager
    def locked(self) -> Iterator[None]:
        """No other writer gets in. The system lets go of the lock if this process dies."""
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise InputError(
                f"{self.path}: another command or `Tuner` is writing this tuning, and nothing was changed. "
                "Try again once it has ended."
            ) from None
        except (OSError, NotImplementedError) as error:
            raise InputError(
                f"{self.path / LOCK}: cannot lock the folder ({getattr(error, 'strerror', None) or error}). "
                "Copy the tuning to a disk that you can write to, and go on there."
            ) from None
        try:
            yield
        finally:
            self._lock.release()

    def prepare(self) -> None:
        """Raises `InputError` now, and not after a long build, if no tuning can begin here."""
        # The check would take a missing folder away again, perhaps from under another writer.
        with suppress(OSError):
            self.path.mkdir(parents=True, exist_ok=True)
        require_writable(self.path)
        self.require_unused()

    def require_unused(self) -> None:
        """Old probes and readings would pass for those of a new tuning."""
        names = sorted(entry.name for entry in self.path.iterdir()) if self.path.is_dir() else []
        if (old := next(filter(_LEFT_BY_A_TUNING.fullmatch, names), None)) and not self.is_begun:
            raise self.left_over(old)

    def left_over(self, name: str) -> InputError:
        return InputError(
            f"{self.path / name}: this is left from another tuning, whose {STATE} is gone. Restore that "
            "file to go on with it, or start in an empty folder."
        )

    def read(self) -> dict[int, TuningState]:
        """The state of each part that has been begun, by its index."""
        first = read_state(self.path)
        states = {first.part: first}
        for name in sorted(filter(_LATER_STATE.fullmatch, (entry.name for entry in self.path.iterdir()))):
            state = read_state(self.path, name)
            if state.fingerprint != first.fingerprint or state.part in states:
                raise InputError(f"{self.path / name}: this belongs to another tuning. Move it away.")
            states[state.part] = state
        return states

    def write(self, state: TuningState) -> None:
        """The caller holds the lock."""
        is_first = not self.is_begun or read_state(self.path).part == state.part
        write_state(state, self.path, STATE if is_first else f"tuning-part-{state.part + 1}.json")


def round_folder(folder: Path, number: int) -> Path:
    return folder / f"round-{number}"


def probe_file(folder: Path, number: int, probe: int) -> Path:
    """Rounds and probes are counted from 1."""
    return round_folder(folder, number) / f"probe-{probe}.npz"
