"""A first rig file for a calibration, with its electrodes on the channels in order."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hardware.drivers import get_model, rig_warnings
from hardware.rig import Instrument
from waveforms.errors import InputError
from waveforms.files.inputs.calibration_file import load_calibration
from waveforms.files.inputs.rig_file import load_rig, read_instrument
from waveforms.files.inputs.rig_schema import InstrumentEntry
from waveforms.files.text.documents import FORMAT, Document
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.wording import blaming, quoted

_FILTER_KEYS = {"rc": ("cutoff",), "butterworth": ("order", "cutoff"), "bessel": ("order", "cutoff")}


def rig_text(
    calibration: Path, dac: str | None, gain: str | None, filters: Sequence[str], sample_rate: str | None
) -> tuple[str, tuple[str, ...]]:
    """The file's text and its warnings. The options are as typed."""
    electrodes = load_calibration(calibration).electrodes
    if not dac:
        raise InputError(
            "--dac: this is missing. Name the model, as in sinara-fastino or generic,bits=16,range=10V."
        )
    settings = _dac_settings(dac, len(electrodes))
    with blaming("--gain"):
        line: dict[str, Any] = {"gain": parse_number(gain or "1")}
    line["filters"] = [*map(_filter, filters)]
    source = Document({}, "--dac")
    unit = read_instrument("dac", Document(settings, "--dac").validate(InstrumentEntry), source)
    model = get_model(unit.model)
    with source.at():
        count = model.channel_count(unit)
    stem = "dac" if model.name == "generic" else model.name.removeprefix("sinara-").partition("-")[0]
    names = [f"{stem}{index}" for index in range(math.ceil(len(electrodes) / count))]
    channels = [(names[index // count], index % count + 1) for index in range(len(electrodes))]
    boards = [
        (Instrument(name, unit.model, options=unit.options), [n for board, n in channels if board == name])
        for name in names
    ]
    with source.at():
        natural = model.fastest_rate(boards)
    if not (rate := sample_rate or (natural and f"{natural / 1e3:.10g} kS/s")):
        raise InputError(f"--sample-rate: {model.name} needs one, as in 10MS/s.")
    content = {
        "format": FORMAT,
        "sample_rate": rate,
        "instruments": dict.fromkeys(names, settings),
        "lines": {
            name: line | {"channel": f"{board}.{number}"}
            for name, (board, number) in zip(electrodes, channels, strict=True)
        },
    }
    warnings = rig_warnings(load_rig(content))
    rows = [f"format: {FORMAT}", f"sample_rate: {_flow(rate)}", "instruments:"]
    rows += [*(f"  {name}: {_flow(settings)}" for name in names), "lines:"]
    for index, (name, (board, number)) in enumerate(zip(electrodes, channels, strict=True)):
        shared = "*line" if index else f"&line {_flow(line)}"
        rows.append(f"  {_flow(name)}: {{channel: {board}.{number}, <<: {shared}}}")
    heading = "# The channels are given out in order. Change them to match your wiring."
    return "\n".join([heading, *rows]) + "\n", warnings


def _dac_settings(text: str, electrodes: int) -> dict[str, Any]:
    model, *options = (part.strip() for part in text.split(","))
    if wrong := [option for option in options if "=" not in option]:
        raise InputError(
            f"--dac: {quoted(wrong[0])} is not KEY=VALUE. Write it as in generic,bits=16,range=10V."
        )
    settings = {
        key.strip(): int(value) if value.strip().isdecimal() else value.strip()
        for key, value in (option.split("=", 1) for option in options)
    }
    return {"model": model, **({"channels": electrodes} if model.casefold() == "generic" else {}), **settings}


def _filter(text: str) -> dict[str, Any]:
    words = text.replace(",", " ").replace(":", " ")
    keys = _FILTER_KEYS.get(kind := words.strip().partition(" ")[0].casefold(), ())
    values = words.split(maxsplit=len(keys))[1:]
    if not keys or len(values) != len(keys):
        raise InputError(
            f"--filter: {quoted(text)} is not a filter. Write rc,100kHz or butterworth,2,150kHz or "
            "bessel,4,1MHz."
        )
    return {"kind": kind} | {
        key: int(value) if value.isdecimal() else value for key, value in zip(keys, values, strict=True)
    }


def _flow(value: Any) -> str:
    """JSON is YAML too, and keeps any name as text."""
    return json.dumps(value, ensure_ascii=False)
