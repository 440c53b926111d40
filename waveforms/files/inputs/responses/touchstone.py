"""Scattering parameters in a Touchstone file of version 1 or 2."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np

from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.inputs.responses.sweeps import Sweep, from_decibels
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.table_layout import TextLine
from waveforms.files.text.wording import quoted

_HERTZ = {"HZ": 1.0, "KHZ": 1e3, "MHZ": 1e6, "GHZ": 1e9}
_FORMS = ("MA", "DB", "RI")
_SUFFIX = re.compile(r"\.(?:s(\d{1,2})p|ts)$", re.IGNORECASE)
_OPTIONS = re.compile(r"\s*#\s*[kMG]?Hz\s+[SYZHG]\s+(?:MA|DB|RI)\b", re.IGNORECASE)
_KEYWORD = re.compile(r"\[([^\]]*)\]\s*(.*)")
_NOISE_WIDTH = 5


def is_touchstone(lines: Sequence[str], origin: str) -> bool:
    return bool(_SUFFIX.search(origin)) or any(map(_OPTIONS.match, lines[:1000]))


class Touchstone:
    """`signals` are the transmissions, of which S21 is the `usual` one between two ports."""

    def __init__(self, lines: Sequence[str], origin: str) -> None:
        self._origin = origin
        options, self._keywords, rows = self._sections(lines)
        self._hertz, self._form = self._read_options(options)
        self._entries = self._entry_order()
        self._values, self._lines = self._points(rows)
        self.signals: dict[str, tuple[str, ...]] = {
            f"S{i}{j}": () for i, j in sorted(self._entries) if i != j
        }
        self.usual = "S21" if len(self.signals) == 2 else None
        if not self.signals:
            raise InputError(f"{origin}: one port shows only a reflection. Measure S21, and save it as .s2p.")

    def read(self, name: str) -> Sweep:
        index = next(k for (i, j), k in self._entries.items() if f"S{i}{j}" == name)
        frequency, (first, second) = self._hertz * self._values[:, 0], self._values.T[2 * index + 1 :][:2]
        if self._form == "RI":
            return Sweep(frequency, np.hypot(first, second), np.arctan2(second, first))
        if self._form == "MA" and (first < 0).any():
            message = "a magnitude cannot be negative. If these are decibels, write DB in the `#` line."
            raise self._error(self._lines[int(np.argmax(first < 0))], message)
        return Sweep(frequency, from_decibels(first) if self._form == "DB" else first, np.radians(second))

    def _sections(self, lines: Sequence[str]) -> tuple[TextLine, dict[str, TextLine], list[TextLine]]:
        options, keywords, rows, section = [], {}, [], "network data"
        for number, line in enumerate(lines, 1):
            text = line.partition("!")[0].strip()
            if text.startswith("#"):
                options.append(TextLine(number, text[1:].upper()))
            elif keyword := _KEYWORD.match(text):
                section = " ".join(keyword[1].casefold().split())
                keywords[section] = TextLine(number, keyword[2])
            elif text and section == "network data":
                rows.append(TextLine(number, text))
        if not options:
            raise InputError(
                f"{self._origin}: no line says what the numbers are. Add one such as `# MHz S DB R 50`."
            )
        if other := next(
            (option for option in options if option.text.split() != options[0].text.split()), None
        ):
            raise self._error(other.number, f"line {options[0].number} gives other options. Remove one.")
        if not rows:
            raise InputError(f"{self._origin}: found no rows of numbers. Save the sweep again.")
        if mixed := keywords.get("mixed-mode order"):
            raise self._error(mixed.number, "mixed modes are not read. Save single-ended parameters.")
        return options[0], keywords, rows

    def _read_options(self, options: TextLine) -> tuple[float, str]:
        """What the line leaves out is GHz and MA, by the format's definition."""
        words = re.sub(r"\bR(?:\s*[-+\d.,E]+)+", "", options.text).split()
        units, forms = ([word for word in words if word in known] for known in (_HERTZ, _FORMS))
        if [word for word in words if word not in (*units[:1], *forms[:1], "S")]:
            raise self._error(
                options.number,
                f"{quoted('#' + options.text)} is not read. Save S parameters, with a line such as "
                "`# MHz S DB R 50`.",
            )
        return _HERTZ[(*units, "GHZ")[0]], (*forms, "MA")[0]

    def _entry_order(self) -> dict[tuple[int, int], int]:
        """The place of each (to, from) pair of ports among a frequency's entries."""
        stated, suffix = self._keywords.get("number of ports"), _SUFFIX.search(self._origin)
        if stated and not re.fullmatch(r"[1-9][0-9]?", stated.text):
            raise self._error(stated.number, f"{quoted(stated.text)} is no number of ports. Write 1 to 99.")
        count = int(stated.text if stated else (suffix and suffix[1]) or 2)
        ports = range(1, count + 1)
        shape, order = (
            self._keywords.get(key, TextLine(0, usual))
            for key, usual in (("matrix format", "full"), ("two-port data order", "21_12"))
        )
        for given, known in ((shape, ("full", "lower", "upper")), (order, ("21_12", "12_21"))):
            if given.text.casefold() not in known:
                raise self._error(given.number, f"{quoted(given.text)} is not one of: {', '.join(known)}.")
        if shape.text.casefold() != "full":
            lower = shape.text.casefold() == "lower"
            half = [(i, j) for i in ports for j in ports if (j <= i if lower else j >= i)]
            return {pair: k for k, (i, j) in enumerate(half) for pair in ((i, j), (j, i))}
        by_column = count == 2 and order.text == "21_12"
        pairs = [(j, i) if by_column else (i, j) for i in ports for j in ports]
        return {pair: k for k, pair in enumerate(pairs)}

    def _points(self, rows: Sequence[TextLine]) -> tuple[Array, list[int]]:
        """The numbers of each frequency, which may run over several lines, and the line where they start."""
        width = 1 + 2 * len(set(self._entries.values()))
        points: list[list[float]] = []
        lines: list[int] = []
        for number, text in rows:
            try:
                values = [parse_number(word) for word in text.split()]
            except InputError as error:
                raise self._error(number, str(error)) from None
            # Only a line that starts with a frequency has an odd count.
            if points and len(points[-1]) < width and len(values) % 2 == 0:
                points[-1] += values
            elif points and width == 9 and len(values) == _NOISE_WIDTH and values[0] <= points[-1][0]:
                break
            else:
                points.append(values)
                lines.append(number)
        for number, point in zip(lines, points, strict=True):
            if len(point) != width:
                raise self._error(
                    number,
                    f"this frequency has {len(point)} numbers, not {width}. Mend the line, or give the file "
                    "the ending for its number of ports, as in .s2p.",
                )
        if (count := self._keywords.get("number of frequencies")) and count.text.lstrip("0") != str(
            len(lines)
        ):
            raise self._error(count.number, f"the file has {len(lines)} frequencies. Save it again, whole.")
        return np.array(points), lines

    def _error(self, line: int, message: str) -> InputError:
        return InputError(f"{self._origin}, line {line}: {message}")
