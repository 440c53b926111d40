"""SCPI's errors, and the forms that its arguments and replies take."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from hardware.arrays import Array

Argument = str | bytearray

INFINITY = 9.9e37

_MESSAGES = {
    -101: "Invalid character",
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -131: "Invalid suffix",
    -151: "Invalid string data",
    -161: "Invalid block data",
    -168: "Block data not allowed",
    -200: "Execution error",
    -211: "Trigger ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -225: "Out of memory",
    -241: "Hardware missing",
    -293: "Referenced name already exists",
    -350: "Queue overflow",
    781: "Not enough memory to store new arb waveform",
    785: "Specified arb waveform does not exist",
    786: "Specified arb waveform already exists",
}
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:E[+-]?\d+)?)\s*([A-Z]*)")
_FIELD = re.compile(r"""\s*+("(?:[^"]|"")*+"|'(?:[^']|'')*+'|\([^()]*\)|[^,"']*+)\s*(,|\Z)""")
_UNITS = {
    **dict.fromkeys(["", "V", "VPP", "S", "HZ", "OHM"], 1.0),
    **dict.fromkeys(["MV", "MVPP", "MS"], 1e-3),
    **{"UV": 1e-6, "US": 1e-6, "NS": 1e-9, "PS": 1e-12, "KHZ": 1e3, "KOHM": 1e3, "MHZ": 1e6, "GHZ": 1e9},
}


class ScpiError(Exception):
    """An entry for the error queue."""

    def __init__(self, code: int, detail: str = "") -> None:
        super().__init__(_MESSAGES[code] + (f"; {detail}" if detail else ""))
        self.code = code


def split_arguments(text: str) -> list[str]:
    """The comma-separated fields, with their quotes."""
    if not text.strip():
        return []
    fields, start = [], 0
    while match := _FIELD.match(text, start):
        fields.append(match[1].strip())
        if not match[2]:
            return fields
        start = match.end()
    raise ScpiError(-151)


def short_form(mnemonic: str) -> str:
    return "".join(letter for letter in mnemonic if not letter.islower())


def as_text(argument: Argument) -> str:
    if not isinstance(argument, str):
        raise ScpiError(-168)
    if not argument:
        raise ScpiError(-109)
    return argument


def as_string(argument: Argument, *, bare: bool = False) -> str:
    """The content of a quoted string. With `bare`, the quotes may be left out."""
    text = as_text(argument)
    if text[0] in "\"'":
        return text[1:-1].replace(text[0] * 2, text[0])
    if not bare:
        raise ScpiError(-104, "a quoted string is expected")
    return text


def keyword(argument: Argument, choices: str) -> str | None:
    """The short form of the one of `choices`, such as "FIRSt|ZERO", that the argument spells."""
    word = as_text(argument).upper()
    return next((short_form(c) for c in choices.split("|") if word in (c.upper(), short_form(c))), None)


def as_choice(argument: Argument, choices: str) -> str:
    if (word := keyword(argument, choices)) is None:
        raise ScpiError(-224)
    return word


def as_switch(argument: Argument) -> bool:
    return as_choice(argument, "ON|OFF|1|0") in ("ON", "1")


def as_unbounded(argument: Argument, low: float = -math.inf, high: float = math.inf) -> float:
    """Any number. `low` and `high` only give MINimum and MAXimum their meaning."""
    if word := keyword(argument, "MINimum|MAXimum|INFinity"):
        return {"MIN": low, "MAX": high, "INF": math.inf}[word]
    match = _NUMBER.fullmatch(as_text(argument).upper())
    if not match:
        raise ScpiError(-104, "a number is expected")
    if match[2] not in _UNITS:
        raise ScpiError(-131)
    value = float(match[1]) * _UNITS[match[2]]
    return math.inf if value >= INFINITY else value


def as_number(argument: Argument, low: float, high: float) -> float:
    value = as_unbounded(argument, low, high)
    if not low <= value <= high:
        raise ScpiError(-222)
    return value


def as_integer(argument: Argument, low: int, high: int) -> int:
    return round(as_number(argument, low, high))


def queried(limit: Argument, value: float, low: float, high: float) -> float:
    """The answer to a query that may ask for MINimum or MAXimum in place of the value."""
    if not limit:
        return value
    return low if as_choice(limit, "MINimum|MAXimum") == "MIN" else high


def as_block(argument: Argument, dtype: str) -> NDArray[np.generic]:
    if isinstance(argument, str):
        raise ScpiError(-104, "a block is expected")
    if len(argument) % np.dtype(dtype).itemsize:
        raise ScpiError(-161, "the length is not a whole number of samples")
    return np.frombuffer(argument, dtype)


def as_samples(arguments: Sequence[Argument], dtype: str, limit: float) -> Array:
    """One block of `dtype`, or a list of numbers. All lie within ±`limit`."""
    if not arguments:
        raise ScpiError(-109)
    if isinstance(arguments[0], str):
        try:
            samples = np.array([float(as_text(argument)) for argument in arguments])
        except ValueError:
            raise ScpiError(-104, "a number is expected") from None
    else:
        with np.errstate(invalid="ignore"):  # bytes in the wrong order can spell a signalling NaN
            samples = as_block(arguments[0], dtype).astype(float)
    if len(samples) and not -limit <= samples.min() <= samples.max() <= limit:
        raise ScpiError(-222)
    return samples


def quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
