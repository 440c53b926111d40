"""What is known about a kind of generator without talking to one."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import TYPE_CHECKING, Literal

import numpy as np

from hardware.errors import RigError, UnplayableError
from hardware.filters import Filter
from hardware.playlist import Codes, Levels, Playlist
from hardware.rig import Instrument, Line, Rig

if TYPE_CHECKING:
    from hardware.drivers.driver import Driver
    from hardware.link import Link

OptionKind = Literal["integer", "voltage", "text", "time", "resistance"]

SOURCE_IMPEDANCE = 50.0
# How far (s) a unit's report of its state is taken to trail the truth, unless the rig says.
STATUS_LAG = 1.0


class Model(ABC):
    """The limits of one kind of generator. Every voltage is the one at the instrument's stated load."""

    name: str
    # The rig keys that only this model has, and how each is read.
    options: Mapping[str, OptionKind] = MappingProxyType({})
    # Whether its voltages depend on the load, so that an upload must know it.
    needs_load = False
    # Used on a serial port.
    baud_rate = 9600
    # Set by the registry for a built-in model, whose driver imports it.
    _make_driver: Callable[[Link, Rig, Instrument], Driver] | None = None

    @abstractmethod
    def channel_count(self, instrument: Instrument) -> int:
        """The number of outputs."""

    @abstractmethod
    def output_range(self, instrument: Instrument) -> tuple[float, float]:
        """The lowest and highest voltage. `levels` can cover any span between them."""

    @abstractmethod
    def levels(self, instrument: Instrument, low: float, high: float) -> Levels:
        """The finest levels that reach from `low` to `high`. Raises UnplayableError if there are none."""

    @abstractmethod
    def max_samples(self, instrument: Instrument) -> int:
        """The most samples that a channel can play."""

    def validate(self, instrument: Instrument, sample_rate: float, channel_numbers: Sequence[int]) -> None:
        """Raises RigError if the instrument cannot be used as the rig describes it."""
        for key in instrument.options:
            if key not in self.options:
                known = f"Its own keys are {', '.join(self.options)}." if self.options else "Remove it."
                raise setting_error(instrument, key, f"{self.name} has no setting '{key}'. {known}")
        count = self.channel_count(instrument)
        for number in channel_numbers:
            if not 1 <= number <= count:
                raise RigError(
                    f"There is no channel {instrument.name}.{number}: {self.name} has channels 1 to {count}.",
                    ("instruments", instrument.name),
                )

    def check(self, instrument: Instrument, playlist: Playlist) -> None:
        """Raises UnplayableError if the instrument cannot play its own channels of the playlist."""
        lengths = self.played_lengths(instrument, playlist)
        if sum(lengths) > self.max_samples(instrument):
            raise too_long(instrument, sum(lengths), self.max_samples(instrument))

    def check_together(self, instruments: Sequence[Instrument], playlist: Playlist) -> None:  # noqa: B027
        """Raises UnplayableError if all units of this model are too much for something that they share."""

    def response(self, instrument: Instrument, sample_rate: float) -> Filter | None:
        """The generator's own analog filter, if it is known. A loaded rig has it ahead of each line's."""
        return None

    def advertised_response(self, instrument: Instrument, sample_rate: float) -> Filter | None:
        """What a rig file may list in place of `response`, where a data sheet differs from it."""
        return None

    def interpolation(self, instrument: Instrument) -> int:
        """How many outputs it makes of each sample. If several, `response` stands for its interpolator."""
        return 1

    def interpolated(self, instrument: Instrument, codes: Codes) -> Codes:
        """Exactly what it puts out for `codes` (samples, channels), `interpolation` times as often."""
        return codes

    def fastest_rate(self, boards: Sequence[tuple[Instrument, Sequence[int]]]) -> float | None:
        """The model's natural sample rate for these units with those channels in use, if it has one."""
        return None

    def least_swing(self, instrument: Instrument) -> float:
        """How far (V) a channel of a repeating program must move, if it moves at all."""
        return 0.0

    def played_lengths(self, instrument: Instrument, playlist: Playlist) -> tuple[int, ...]:
        """For each part, the samples that pass before the next trigger is heard, padding included."""
        return tuple(len(part) for part in playlist.parts)

    def warnings(self, instrument: Instrument, lines: Sequence[Line], sample_rate: float) -> tuple[str, ...]:
        """What the user should know about this instrument and the `lines` that it drives."""
        return ()

    def driver(self, link: Link, rig: Rig, instrument: Instrument) -> Driver:
        """The driver of one unit. A model that does not override this is fed from a file."""
        if self._make_driver is None:
            raise NotImplementedError(f"{self.name} is fed from a file.")
        return self._make_driver(link, rig, instrument)

    @property
    def has_driver(self) -> bool:
        return self._make_driver is not None or type(self).driver is not Model.driver


def channels_of(instrument: Instrument, playlist: Playlist) -> Playlist:
    """The playlist with only this instrument's channels."""
    indices = [k for k, channel in enumerate(playlist.channels) if channel.instrument == instrument.name]
    if len(indices) == len(playlist.channels):
        return playlist
    return Playlist(
        playlist.sample_rate,
        tuple(playlist.channels[k] for k in indices),
        tuple(playlist.levels[k] for k in indices),
        tuple(part[:, indices] for part in playlist.parts),
        playlist.repeats,
    )


def divider(load: float) -> float:
    """The share of a 50 Ω source's open-circuit voltage that reaches `load`."""
    return 1 / (1 + SOURCE_IMPEDANCE / load)


def round_up(value: float, resolution: float) -> float:
    """The next multiple of `resolution`. An excess that is only floating-point noise does not count."""
    return round(math.ceil(value / resolution - 1e-9) * resolution, 12)


def setting_error(instrument: Instrument, key: str, message: str) -> RigError:
    return RigError(message, ("instruments", instrument.name, key))


def number_option(
    instrument: Instrument, key: str, default: float, least: float, most: float, unit: str
) -> float:
    value = instrument.options.get(key, default)
    if isinstance(value, str) or not least <= value <= most:
        raise setting_error(
            instrument, key, f"`{key}` is {least:g} {unit} to {most:g} {unit}, not {value} {unit}."
        )
    return float(value)


def status_lag(instrument: Instrument) -> float:
    return number_option(instrument, "status_lag", STATUS_LAG, 0.0, 60.0, "s")


def check_rate(instrument: Instrument, sample_rate: float, slowest: float, fastest: float) -> None:
    if not slowest <= sample_rate <= fastest:
        raise RigError(
            f"{instrument.name} ({instrument.model}) plays {slowest / 1e6:g} to {fastest / 1e6:g} MS/s, "
            f"not {sample_rate / 1e6:g} MS/s. Choose a sample rate in that range.",
            ("sample_rate",),
        )


def check_levels(model: Model, instrument: Instrument, playlist: Playlist) -> None:
    """Levels made for another model, load or range would be played at the wrong voltages."""
    full = model.levels(instrument, 0.0, 0.0)
    unit_channels = channels_of(instrument, playlist)
    for channel, levels in zip(unit_channels.channels, unit_channels.levels, strict=True):
        low, high = levels.volts([full.lowest, full.highest])
        try:
            ends = model.levels(instrument, low, high).volts([full.lowest, full.highest])
        except UnplayableError:
            ends = np.full(2, np.inf)
        inside = full.lowest <= levels.lowest and levels.highest <= full.highest
        if not inside or np.abs(ends - [low, high]).max() > 1e-3 * levels.step:
            raise UnplayableError(
                f"{channel} ({instrument.model}) cannot be set to steps of {levels.step:.7g} V about "
                f"{levels.offset:.7g} V. Build the program again for this rig."
            )


def check_parts(instrument: Instrument, playlist: Playlist, most: int) -> None:
    if len(playlist.parts) > most:
        raise UnplayableError(
            f"{instrument.name} ({instrument.model}) sequences at most {most} triggered parts, and this has "
            f"{len(playlist.parts)}. Use fewer waits."
        )


def out_of_range(instrument: Instrument, low: float, high: float, reach: tuple[float, float]) -> Exception:
    return UnplayableError(
        f"{instrument.name} ({instrument.model}) cannot span {low:.7g} V to {high:.7g} V: it reaches "
        f"{reach[0]:.7g} V to {reach[1]:.7g} V. Use more gain on its lines, or a weaker trap."
    )


def too_long(instrument: Instrument, needed: int, most: int) -> Exception:
    return UnplayableError(
        f"{instrument.name} ({instrument.model}) holds {most:,} samples a channel, and this needs "
        f"{needed:,}. Lower the sample rate, or shorten the protocol."
    )
