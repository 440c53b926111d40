"""The checks of units, names and lists that the readers of a lab's data share."""

from __future__ import annotations

import re
from collections.abc import Sequence

from calibrations.calibration import Ion
from waveforms.arrays import Array
from waveforms.errors import InputError
from waveforms.files.text.fields import quantity, read_name
from waveforms.files.text.ions import parse_ion
from waveforms.files.text.limits import MAX_ELECTRODES
from waveforms.files.text.tables import TextTable
from waveforms.files.text.units import is_unit, unit_scale
from waveforms.files.text.wording import blaming, quoted
from waveforms.files.text.yaml_reader import parse_yaml

# A fit that misses by more than these shares is warned of, or is an error.
POOR_FIT, USELESS_FIT = 0.01, 0.1

_LENGTH = re.compile(r"(?<![^\W\d])[nuµμmc]?m(?![^\W\d])")
_STATED = re.compile(r'\W*(length[ _])?units?"?\s*[,;:=\t|][\s"]*([^,;"\t|]*)', re.IGNORECASE)


def length_scale(unit: str) -> float:
    """In m, of a unit such as `mm`, or of a scaled one such as `50um`."""
    scale = (
        quantity("length", positive=True).read(unit)
        if re.match(r"\s*[\d.]", unit)
        else unit_scale(unit, "length")
    )
    if not 1e-12 <= scale <= 1e3:
        raise InputError(f"{quoted(unit)} is no trap's unit of length. Give one such as mm or 50um.")
    return scale


def field_scale(unit: str | None) -> float | None:
    """In V/m, of a unit such as `V/mm`, or of a scaled one such as `V/50um`. None for any other."""
    volts, _, length = (part.strip(" ()") for part in (unit or "").partition("/"))
    if is_unit(volts, "voltage") and is_unit(length.lstrip("0123456789.,e+- "), "length"):
        return unit_scale(volts, "voltage") / length_scale(length)
    return None


def positive_option(text: str, kind: str, option: str) -> float:
    with blaming(option):
        return quantity(kind, positive=True).read(text)


def length_in(unit: str | None) -> str | None:
    """The `mm` in a unit such as `1/mm^2`."""
    found = _LENGTH.search(unit or "")
    return found and found[0]


def stated_length(table: TextTable) -> str | None:
    """The unit in a line such as COMSOL's `% Length unit, µm`."""
    found = filter(None, (_STATED.match(line.text) for line in table.preamble))
    return next((match[2].strip() for match in found if match[1] or is_unit(match[2], "length")), None)


def agreed_length(stated: Sequence[str | None], given: str | None, option: str = "--length-unit") -> str:
    """The unit that a file states, or else the one that the user gives. None may contradict another."""
    units = [unit for unit in (*stated, given) if unit]
    if not units:
        raise InputError(
            "the file does not say its unit of length. Look up the one that it was written in, and give it: "
            f"for example {option} um for micrometres, m for SI, or 50um if one unit stands for 50 µm."
        )
    for unit in units:
        if abs(length_scale(unit) / length_scale(units[0]) - 1) > 1e-9:
            if unit in stated:
                raise InputError(
                    f"the file has lengths in both {units[0]} and {unit}. Export it in one unit."
                )
            raise InputError(
                f"the file has lengths in {units[0]}, but {option} is {unit}. Leave the option out."
            )
    return units[0]


def ion_option(text: str) -> Ion:
    """`--ion`, which takes a name or `{mass: 41 u, charge: 1}` as a file does."""
    value = parse_yaml(text, "--ion") if text.lstrip().startswith("{") else text
    with blaming("--ion"):
        return parse_ion(value)


def position_text(point: Array, decimals: int) -> str:
    return f"({', '.join(f'{round(coordinate * 1e6, decimals) + 0:.9g}' for coordinate in point)}) µm"


def electrode_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    """The names, checked, or e1, e2 and so on."""
    if count > MAX_ELECTRODES:
        raise InputError(f"there are {count} electrodes, and the limit is {MAX_ELECTRODES}. Check --layout.")
    if names is None:
        return tuple(f"e{k + 1}" for k in range(count))
    for index, name in enumerate(names):
        if not name or name in names[:index]:
            fault = f"has the name {quoted(name)}, as an earlier one does" if name else "has no name"
            raise InputError(f"electrode {index + 1} {fault}. Give each its own.")
    return tuple(map(read_name, names))


def split_list(text: str) -> list[str]:
    """The items of an option, between commas or, beside decimal commas, semicolons."""
    return [item.strip() for item in text.strip(" []").split(";" if ";" in text else ",") if item.strip()]
