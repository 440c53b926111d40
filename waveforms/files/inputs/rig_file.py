"""Reading a rig file, and writing a rig as plain data."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hardware.drivers import get_model, stated_filters, validate_rig, with_generator_filters
from hardware.rig import Channel, Instrument, Line, Rig
from waveforms.files.inputs.filter_entries import MeasuredEntry, PolesZerosEntry, roots_entry
from waveforms.files.inputs.rig_schema import LIMITS, LOAD, InstrumentEntry, LineEntry, RigFile
from waveforms.files.text import fields
from waveforms.files.text.documents import FORMAT, Document, Source, read_document
from waveforms.files.text.quantities import format_quantity
from waveforms.files.text.wording import offer, quoted

if TYPE_CHECKING:
    from waveforms.files.inputs.measured_filters import MeasuredFilter

_OPTIONS = {
    "integer": fields.Reader(fields.integer(-(2**53), 2**53).read, {}, int),
    "voltage": fields.quantity("voltage"),
    "time": fields.quantity("time"),
    "resistance": fields.quantity("resistance"),
    "text": fields.Reader(fields.read_name, {}),
}


@dataclass(frozen=True)
class RigReading:
    """A rig, the voltage of each `fixed` electrode, and the same as `content` that needs no other file."""

    rig: Rig
    fixed: Mapping[str, float]
    content: dict[str, Any]
    hashes: Mapping[str, str]
    warnings: tuple[str, ...]
    files: tuple[Path, ...]


def load_rig(source: Source | Rig) -> Rig:
    """Read a rig from a YAML file or a mapping. A fixed electrode has no line in the result."""
    return read_rig(rig_source(source)).rig


def rig_source(source: Source | Rig) -> Document:
    if isinstance(source, Rig):
        with Document({}, "rig").at():
            validate_rig(source)
        source = _rig_document(source)
    return read_document(source, "rig")


def read_rig(document: Document) -> RigReading:
    given = document.validate(RigFile)
    instruments = tuple(read_instrument(name, entry, document) for name, entry in given.instruments.items())
    fitter = _Fitter(document)
    lines, content = [], {}
    for name, entry in given.lines.items():
        if entry.channel is None:
            content[name] = entry.model_dump(include={"fixed"})
        else:
            fitted = fitter.resolve(name, entry)
            lines.append(_line(name, entry.channel, fitted, document))
            content[name] = fitted.model_dump(exclude_none=True)
    rig = Rig(given.sample_rate, instruments, tuple(lines))
    with document.at():
        validate_rig(rig)
    fixed = {name: entry.fixed for name, entry in given.lines.items() if entry.fixed is not None}
    files = (*document.files, *fitter.files())
    whole = _with_lines(rig, content)
    return RigReading(with_generator_filters(rig), fixed, whole, fitter.hashes, fitter.warnings(), files)


def read_instrument(name: str, entry: InstrumentEntry, document: Document) -> Instrument:
    with document.at("instruments", name):
        model = get_model(entry.model)
    options = {}
    for key, value in (entry.model_extra or {}).items():
        if key not in model.options:
            advice = offer(key, [*InstrumentEntry.model_fields, *model.options])
            message = f"unknown key {quoted(key)}.{advice}"
            raise document.error(("instruments", name, key), message)
        with document.at("instruments", name, key):
            options[key] = _OPTIONS[model.options[key]].read(value)
    return Instrument(
        name, model.name, entry.address, entry.load, entry.delay, entry.trigger, entry.clock, options
    )


def _line(name: str, channel: Channel, entry: LineEntry, document: Document) -> Line:
    stages, delay = [], entry.delay
    for index, stage in enumerate(entry.filters):
        assert not isinstance(stage, MeasuredEntry)
        with document.at("lines", name, "filters", index):
            stages.append(stage.filter())
        delay += stage.delay if isinstance(stage, PolesZerosEntry) else 0.0
    limits, slew = entry.limits or (-math.inf, math.inf), entry.slew or math.inf
    return Line(
        name, channel, entry.gain, entry.offset, delay, tuple(stages), limits, slew, entry.generator_filter
    )


class _Fitter:
    """Puts a fit in the place of each measured response. A file that many lines name is fitted once."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self._fits: dict[MeasuredEntry, MeasuredFilter] = {}
        self._files: list[Path] = []
        self.hashes: dict[str, str] = {}

    def resolve(self, name: str, line: LineEntry) -> LineEntry:
        filters = list(line.filters)
        for index, entry in enumerate(filters):
            if isinstance(entry, MeasuredEntry):
                with self._document.at("lines", name, "filters", index, "file"):
                    filters[index] = self._fit(entry).entry
        return line.model_copy(update={"filters": filters})

    def warnings(self) -> tuple[str, ...]:
        return tuple(warning for fit in self._fits.values() for warning in fit.warnings)

    def files(self) -> tuple[Path, ...]:
        return tuple(dict.fromkeys(self._files))

    def _fit(self, entry: MeasuredEntry) -> MeasuredFilter:
        from waveforms.files.inputs.measured_filters import fit_measured_filter

        locate = self._document.path
        if entry not in self._fits:
            reference = locate(entry.reference) if entry.reference else None
            self._fits[entry] = fit_measured_filter(locate(entry.file), entry, reference)
        fit = self._fits[entry]
        for name, digest in ((entry.file, fit.digest), (entry.reference, fit.reference_digest)):
            if name and digest:
                self.hashes[f"rig:{name}"] = digest
                self._files.append(locate(name).absolute())
        return fit


def _rig_document(rig: Rig) -> dict[str, Any]:
    return _with_lines(rig, {line.electrode: _line_document(line) for line in rig.lines})


def _with_lines(rig: Rig, lines: dict[str, Any]) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "sample_rate": format_quantity(rig.sample_rate, "sample_rate"),
        "instruments": {instrument.name: _instrument_document(instrument) for instrument in rig.instruments},
        "lines": lines,
    }


def _instrument_document(instrument: Instrument) -> dict[str, Any]:
    kinds = get_model(instrument.model).options
    content = {
        "model": instrument.model,
        "address": instrument.address,
        "load": None if instrument.load is None else LOAD.dump(instrument.load),
        "delay": format_quantity(instrument.delay, "time"),
        "trigger": instrument.trigger,
        "clock": instrument.clock,
    } | {key: _OPTIONS[kinds[key]].dump(value) for key, value in instrument.options.items()}
    return {key: value for key, value in content.items() if value is not None}


def _line_document(line: Line) -> dict[str, Any]:
    return {
        "channel": str(line.channel),
        "gain": line.gain,
        "offset": format_quantity(line.offset, "voltage"),
        "delay": format_quantity(line.delay, "time"),
        "limits": LIMITS.dump(line.limits),
        "slew": format_quantity(line.slew, "slew") if math.isfinite(line.slew) else None,
        "filters": [roots_entry(stage).model_dump() for stage in stated_filters(line)],
    } | ({"generator_filter": line.generator_filter} if line.generator_filter else {})
