"""The five generators in each channel of a QDAC-II: their settings, and one pass of each one's signal."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from hardware.arrays import Array
from hardware.simulator.dialect import Setting

TICK = 1e-6
INTERNAL_TRIGGERS = 14
MAX_SLEW = 2e7
MNEMONICS = {"DC": "[:DC]", "AWG": ":AWG", "SINE": ":SINE", "SQU": ":SQUare", "TRI": ":TRIangle"}
SOURCES = "|".join(
    ["IMMediate", "BUS", "HOLD"]
    + [f"INTernal{k + 1}" for k in range(INTERNAL_TRIGGERS)]
    + [f"EXTernal{k + 1}" for k in range(4)]
)

_COUNT = (-1, math.inf)
_DWELL = (2e-6, 36000.0)
_VOLTS = (-10.0, 10.0)


def _setting(
    generator: str, name: str, path: str, default: object, accepts: str | tuple[float, float] | None = None
) -> Setting:
    return Setting(f"{generator}.{name}", f"SOURce@{MNEMONICS[generator]}:{path}", default, accepts)


def settings() -> Iterator[Setting]:
    """Each is named after its generator, as in DC.source."""
    for generator in MNEMONICS:
        setting = partial(_setting, generator)
        yield setting("source", "TRIGger:SOURce", "IMM", SOURCES)
        yield setting("continuous", "INITiate:CONTinuous", False)
        yield setting("delay", "DELay", 0.0, (0.0, 3600.0))
        for marker in ("STARt", "END", "PSTart", "PEND", "SSTart", "SEND"):
            yield setting(marker, f"MARKer:{marker}[:TNUMber]", 0, (0, INTERNAL_TRIGGERS))
        if generator != "DC":
            yield setting("count", "COUNt", -1, _COUNT)
            yield setting("offset", "OFFSet", 0.0, _VOLTS)
            yield setting("slew", "SLEW", MAX_SLEW, (0.01, math.inf))
        if generator not in ("DC", "AWG"):
            yield setting("span", "SPAN", 0.2, (0.0, 20.0))
            yield setting("period", "PERiod", 1e-3, (2e-6, 10.0))
            yield setting("polarity", "POLarity", "NORM", "NORMal|INVerted")
    yield _setting("AWG", "scale", "SCALe", 1.0, _VOLTS)
    setting = partial(_setting, "DC")
    yield setting("mode", "VOLTage:MODE", "FIX", "FIXed|LIST|SWEep")
    yield setting("mode", "MODE", "FIX", "FIXed|LIST|SWEep")
    yield setting("slew", "VOLTage:SLEW", MAX_SLEW, (0.01, math.inf))
    yield setting("stepping", "LIST:TMODe", "AUTO", "AUTO|STEPped")
    for mode, path in (("LIST", "LIST"), ("SWE", "SWEep")):
        yield setting(f"{mode}.dwell", f"{path}:DWELl", 1e-3, _DWELL)
        yield setting(f"{mode}.count", f"{path}:COUNt", 1, _COUNT)
        yield setting(f"{mode}.direction", f"{path}:DIRection", "UP", "UP|DOWN")
    yield setting("SWE.start", "SWEep:STARt", 0.0, _VOLTS)
    yield setting("SWE.stop", "SWEep:STOP", 0.0, _VOLTS)
    yield setting("SWE.points", "SWEep:POINts", 100, (1, 65536))
    yield setting("SWE.generation", "SWEep:GENeration", "STEP", "STEPped")


def one_period(generator: str, get: Callable[[str], float]) -> Array:
    """A period of the sine, square or triangle generator, in volts at each tick."""
    phase = np.arange(ticks := round(get("period") / TICK)) / ticks
    if generator == "SINE":
        shape = np.sin(2 * np.pi * phase)
    elif generator == "SQU":
        shape = np.where(phase < 0.5, 1.0, -1.0)
    else:
        shape = 1 - 4 * np.abs((phase + 0.25) % 1 - 0.5)
    return get("offset") + get("span") / 2 * (shape if str(get("polarity")) == "NORM" else -shape)


def slewed(start: float, targets: Array, most: float) -> Array:
    """The level reached by the end of each step, when it can move by at most `most` in one."""
    if np.abs(np.diff(targets, prepend=start)).max() <= most:
        return targets
    reached = []
    for target in targets.tolist():
        start += min(max(target - start, -most), most)
        reached.append(start)
    return np.array(reached)
