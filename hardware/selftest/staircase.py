"""The test program: a few plateaus, within every limit of the rig."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from hardware.arrays import Array
from hardware.drivers import check_playlist, get_model
from hardware.drivers.keysight.model import Trueform, bursts
from hardware.drivers.validation import channel_range, units_in_use
from hardware.errors import RigError
from hardware.playlist import Playlist
from hardware.response import electrode_voltages
from hardware.rig import Rig

# In amplitudes. The ends differ from each other and from 0 V, so that any fallback shows. The step to the
# TOP plateau is the largest, and the MARK plateau is different on each channel, so that crossed cables show.
PLATEAUS = (0.4, -1.0, 1.0, 0.0, -0.5)
BOTTOM, TOP, MARK, INNER = 1, 2, 3, (0, 4)
MARKS = (-0.8, 0.6)
# Long enough (s) for a filter of 100 kHz that the rig does not know of.
SHORTEST_HOLD = 10e-6
FEWEST_SAMPLES = 16
MOST_SAMPLES = 2_000_000
PREDICTED_POINTS = 20_000


@dataclass(frozen=True, eq=False)
class Staircase:
    """The `levels` (plateaus, channels) in V, each `hold` s long. Its first `ramp` samples lead up to it."""

    rig: Rig
    playlist: Playlist
    levels: Array
    hold: float
    ramp: int

    @property
    def duration(self) -> float:
        return len(self.levels) * self.hold

    def predicted(self) -> tuple[Array, Array]:
        """Times from a plateau before the trigger to two after the end, and the volts (times, lines)."""
        samples = round(self.hold * self.rig.sample_rate)
        volts = np.pad(self.playlist.volts(0), ((samples, 2 * samples), (0, 0)), mode="edge")
        finer = math.ceil(PREDICTED_POINTS / len(volts))
        rig = replace(self.rig, sample_rate=finer * self.rig.sample_rate)
        arriving = electrode_voltages(rig, np.repeat(volts, finer, axis=0))
        rows = np.arange(0, len(arriving), max(len(arriving) // PREDICTED_POINTS, 1))
        return (rows - finer * samples) / rig.sample_rate, arriving[rows]


def make_staircase(
    rig: Rig, *, amplitude: float = 1.0, hold: float | None = None, repeats: bool = False
) -> Staircase:
    """The same arguments always give the same program.

    `amplitude` (V) is the swing either way at the electrodes, and is reduced to fit the limits. Each plateau
    lasts at least `hold` (s), by default until the slowest line has settled. One that `repeats` ends with a
    return to its first level, as it must on a unit that plays bursts.
    """
    for name, value in (("amplitude", amplitude), ("hold", hold)):
        if value is not None and not 0 < value < math.inf:
            raise RigError(f"The test's {name} must be above 0, not {value:g}.")
    repeats |= any(isinstance(get_model(u.model), Trueform) and bursts(u) for u in units_in_use(rig))
    shares = np.tile([*PLATEAUS, *PLATEAUS[:repeats]], (len(rig.channels), 1)).T
    shares[MARK] = _marks(len(rig.channels))
    centres, swings = _windows(rig, amplitude)
    scales = tuple(
        get_model(unit.model).levels(unit, centre - swing, centre + swing)
        for unit, centre, swing in zip(
            (rig.instrument(channel.instrument) for channel in rig.channels), centres, swings, strict=True
        )
    )
    codes = np.column_stack([s.codes(v) for s, v in zip(scales, (centres + swings * shares).T, strict=True)])
    plateaus = Playlist(rig.sample_rate, rig.channels, scales, (codes,), repeats)

    # Rounding to codes must not take a step over the limit.
    slews = np.array([line.slew for line in rig.lines])
    ramp = max(math.ceil(1.1 * np.max(np.abs(rig.gains) @ (2 * swings) / slews) * rig.sample_rate), 1)
    samples = _samples_per_plateau(rig, plateaus, hold, ramp)
    progress = np.minimum(np.arange(1, samples + 1) / ramp, 1.0)[:, None]
    starts = np.concatenate([codes[:1], codes[:-1]])
    part = np.concatenate([a + np.rint((b - a) * progress) for a, b in zip(starts, codes, strict=True)])
    playlist = replace(plateaus, parts=(part.astype(np.int32),))
    check_playlist(rig, playlist)
    return Staircase(rig, playlist, plateaus.volts(0), samples / rig.sample_rate, ramp)


def _marks(count: int) -> Array:
    """Evenly spaced, and dealt out by the golden ratio, so that neighbouring channels differ most."""
    return np.linspace(*MARKS, count)[np.argsort(np.argsort(np.arange(count) * 0.618034 % 1))]


def _windows(rig: Rig, amplitude: float) -> tuple[Array, Array]:
    """Each channel's centre, as near 0 V as may be, and its swing. Twice the swing is within the limits."""
    low, high = np.transpose([channel_range(rig, channel, rig.lines) for channel in rig.channels])
    swings = np.minimum(amplitude / np.abs(rig.gains).max(axis=0), (high - low) / 4.4)
    return np.clip(0.0, low + 2 * swings, high - 2 * swings), swings


def _samples_per_plateau(rig: Rig, plateaus: Playlist, hold: float | None, ramp: int) -> int:
    if hold is None:
        hold = max(SHORTEST_HOLD, *(1.5 * line.filter.settling_time(1e-3) for line in rig.lines))
    # A unit that falls back does so only after any padding, so the program is long enough to need none.
    shortest = max(get_model(u.model).played_lengths(u, plateaus)[0] for u in units_in_use(rig))
    count = len(plateaus.parts[0])
    samples = max(hold * rig.sample_rate - 1e-6 + 2 * (ramp - 1), FEWEST_SAMPLES, shortest / count)
    if count * samples > MOST_SAMPLES:
        raise RigError(
            f"The test would take {count * samples:.3g} samples, with plateaus of "
            f"{samples / rig.sample_rate:.3g} s. Give it a shorter hold, or lower the rig's `sample_rate`."
        )
    return math.ceil(samples)
