"""The signals against time in an oscilloscope's or a circuit simulator's export."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.responses.headings import TIMES, Heading, is_node, known_unit
from waveforms.files.inputs.responses.instrument_table import InstrumentTable
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.table_layout import TextLine
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import blaming, listed, quoted

_COUNTERS = ("#", "x", "n", "nr", "no", "index", "sample", "sequence")
_UNIT_KEYS = ("horizontal units", "horizontal unit", "xunits")
# An export may keep every nth sample, so only a slipped prefix counts as another interval.
_LIKE_INTERVAL = (0.01, 500)


class Trace(NamedTuple):
    """`time` is in s, and `value` in V if the file gives a voltage."""

    time: Array
    value: Array


class Traces:
    """`signals` has the name of each signal, with the others that it goes by. None is the `usual` one."""

    usual = None

    def __init__(self, export: InstrumentTable) -> None:
        self._export = export
        headings = export.headings
        named = [k for k, heading in enumerate(headings) if heading.name.casefold() in TIMES]
        self._times = named or [
            k for k, heading in enumerate(headings) if is_unit(heading.unit or "", "time")
        ]
        if not self._times and not (export.setting("increment") and export.setting("start")):
            raise export.table.error(
                f"there is no column `time`. The header has: {listed(h.typed for h in headings)}. "
                "Export the time too, or use `kind: frequency_response` if this is a sweep."
            )
        times = set(self._times)
        names = {k: heading.name for k, heading in enumerate(headings) if heading.name and k not in times}
        self._counters = [k for k in names if len(names) > 1 and _is_counter(headings[k])][:1]
        uses = Counter(names.values())
        self._columns = {
            f"{name} (column {k + 1})" if uses[name] > 1 else name: k
            for k, name in names.items()
            if k not in self._counters
        }
        self.signals = {name: (headings[index].typed,) for name, index in self._columns.items()}

    def read(self, name: str) -> Trace:
        export, index = self._export, self._columns[name]
        unit = export.headings[index].unit or ""
        value = export.table.column(index, blanks=True)
        # A record can start and end with times at which a channel was not sampled.
        filled = np.flatnonzero(~np.isnan(value))
        rows = slice(filled[0], filled[-1] + 1) if len(filled) else slice(None)
        value = export.table.numbers([index], rows=rows)[:, 0]
        scale = unit_scale(unit, "voltage") if is_unit(unit, "voltage") else 1.0
        return Trace(self._time(index, rows), value * scale)

    def _time(self, signal: int, rows: slice) -> Array:
        export = self._export
        if not self._times:
            table = export.table
            count = table.column(self._counters[0]) if self._counters else np.arange(len(table.values))
            start, increment = (self._seconds(export.settings[key]) for key in ("start", "increment"))
            return start + count[rows] * increment
        index = max((k for k in self._times if k < signal), default=self._times[0])
        export.table.numbers([index], rows=rows)
        time = export.column(index, "time", self._time_unit(index), blanks=True)[rows]
        if (stated := export.setting("sample interval", "xinc")) and len(time) > 1:
            self._check_interval(stated, float(np.ptp(time)) / (len(time) - 1))
        return time

    def _time_unit(self, index: int) -> str:
        """The unit that the settings state, or that the program which wrote the file always uses."""
        export, in_header = self._export, self._export.headings[index].unit
        # Siglent's `Horizontal Units` are those of its screen. The rows' unit stands under `Source`.
        if in_header and export.headings[index].name.casefold() in ("source", "second", "seconds"):
            return in_header
        if (stated := export.setting(*_UNIT_KEYS)) and stated.text:
            unit = known_unit(stated.text) or stated.text
            if (
                in_header
                and unit != in_header
                and not (is_unit(in_header, "time") and _same_size(in_header, unit))
            ):
                raise self._error(
                    stated,
                    f"the time is in {quoted(stated.text)} here, but in {quoted(in_header)} in the header. "
                    "Remove the wrong one.",
                )
            return unit
        names = [heading.name for heading in export.headings]
        in_seconds = (
            names == ["Time", "Ampl"]
            or any(key.startswith("lecroy") for key in export.settings)
            or any(map(is_node, names))
            or export.setting("sample interval")
        )
        return "s" if in_seconds else ""

    def _check_interval(self, stated: TextLine, found: float) -> None:
        try:
            # Siglent lists one for each channel, as in `CH1:2e-8`.
            interval = self._seconds(stated._replace(text=stated.text.rpartition(":")[2]))
        except InputError:
            return
        if interval > 0 and not _LIKE_INTERVAL[0] < found / interval < _LIKE_INTERVAL[1]:
            raise self._error(
                stated,
                f"the sample interval is {interval:.3g} s here, but the rows are {found:.3g} s apart. "
                "Mend the unit of the time, or remove this line.",
            )

    def _seconds(self, setting: TextLine) -> float:
        with blaming(f"{self._export.table.origin}, line {setting.number}"):
            return parse_number(setting.text.removesuffix("s").strip())

    def _error(self, setting: TextLine, message: str) -> InputError:
        return InputError(f"{self._export.table.origin}, line {setting.number}: {message}")


def _is_counter(heading: Heading) -> bool:
    return heading.name.casefold() in _COUNTERS and not heading.unit


def _same_size(unit: str, other: str) -> bool:
    return is_unit(other, "time") and unit_scale(unit, "time") == unit_scale(other, "time")
