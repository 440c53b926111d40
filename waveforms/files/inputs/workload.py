"""What a build will cost in time, memory and disk, known from the experiment alone."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from waveforms.experiment import Experiment, Hold, Move, Return, Shuttle, Table, Wait
from waveforms.files.text.documents import Key

# One pass over the ions' motion, for each half period of the RF in which the trap moves.
_PASS_SECONDS = 4e-6
_LINES_THAT_DOUBLE_A_PASS = 30
_LONG_MOVE = 1e-3
_PASSES_WHEN_SHORT, _PASSES_WHEN_LONG = 40, 28
# A move whose way is free needs fewer passes, after a search that takes about as long for each ion.
_PASSES_WHEN_SEARCHED, _SEARCH_SECONDS = 20, 1.7
# An ion's share of a pass grows as this power of the ions in its well.
_CRYSTAL_POWER = 0.6
# Bytes for each sample: alone, for each channel, and for each line.
_MEMORY = (0, 14, 34)
_DISK = (190, 37, 22)
_WRITING_SECONDS_PER_BYTE = 1e-8
# What `duration: fastest` is counted as.
_FEWEST_SAMPLES = 30


@dataclass(frozen=True)
class Workload:
    """Estimates in seconds and bytes.

    `times` has how long each entry of the experiment lasts, by its key, and `moving` the same without rests.
    """

    times: dict[Key, float]
    moving: dict[Key, float]
    samples: float
    computing: float
    memory: float
    disk: float

    @property
    def seconds(self) -> float:
        return self.computing + self.disk * _WRITING_SECONDS_PER_BYTE

    @property
    def longest(self) -> Key:
        return max(self.times, key=self.times.__getitem__)


def step_durations(experiment: Experiment) -> dict[Key, float]:
    """The duration of each step that states one, by its key."""
    stated: dict[Key, float] = {}
    for index, step in enumerate(experiment.protocol):
        if isinstance(step, Table):
            stated["protocol", index] = float(step.time[-1])
        elif duration := getattr(step, "duration", None):
            stated["protocol", index, "duration"] = duration
    return stated


def move_durations(experiment: Experiment) -> dict[Key, float]:
    """The same without the holds."""
    stated = step_durations(experiment).items()
    return {key: time for key, time in stated if not isinstance(experiment.protocol[int(key[1])], Hold)}


def estimate_workload(experiment: Experiment) -> Workload:
    rig, times = experiment.rig, step_durations(experiment)
    stated = {key[1]: key for key in times}
    moving: dict[Key, float] = {}
    since_return = 0.0
    for index, step in enumerate(experiment.protocol):
        if not isinstance(step, Hold | Wait):
            key = stated.get(index, ("protocol", index))
            unstated = since_return if isinstance(step, Return) else _FEWEST_SAMPLES / rig.sample_rate
            moving[key] = times.setdefault(key, unstated)
            since_return = 0.0 if isinstance(step, Return) else since_return + moving[key]
    delays, moves = [rig.delay(line) for line in rig.lines], len(moving)
    moving["robust", "extra_time"] = moves * (experiment.extra_time or 0.0)
    moving["rig",] = moves * (max(delays) - min(delays))
    times |= moving | {("rig",): max(moving["rig",], *map(abs, delays))}

    rf, ions = experiment.calibration.rf, len(experiment.ions)
    crystals = [len(well.ions) for step in experiment.protocol if isinstance(step, Move) for well in step.end]
    one_pass = _PASS_SECONDS * (1 + len(rig.lines) / _LINES_THAT_DOUBLE_A_PASS)
    one_pass *= ions * max(crystals, default=ions) ** _CRYSTAL_POWER
    searched = moves * (ions > 1 or any(isinstance(step, Shuttle | Move) for step in experiment.protocol))
    short = _PASSES_WHEN_SEARCHED if searched else _PASSES_WHEN_SHORT
    passed = sum(t * (short if t < _LONG_MOVE else min(short, _PASSES_WHEN_LONG)) for t in moving.values())
    computing = one_pass * passed * 2 * (rf.frequency if rf else 0) + searched * _SEARCH_SECONDS * (
        0.5 + ions
    )
    samples = sum(times.values()) * rig.sample_rate
    memory, disk = (
        samples * (alone + per_channel * len(rig.channels) + per_line * len(rig.lines))
        for alone, per_channel, per_line in (_MEMORY, _DISK)
    )
    return Workload(times, moving, samples, computing, memory, disk)


def memory_limit() -> float:
    """The bytes that this process may still take: by the machine, by its container, and by `ulimit`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    limits = [psutil.virtual_memory().total - used.rss]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_bytes()) - used.rss)
    if hasattr(process, "rlimit"):
        caps = (process.rlimit(kind)[0] for kind in (psutil.RLIMIT_AS, psutil.RLIMIT_DATA))
        limits += [cap - used.vms for cap in caps if cap != psutil.RLIM_INFINITY]
    return float(max(min(limits), 0))
