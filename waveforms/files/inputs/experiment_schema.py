"""The keys of an experiment file."""

from __future__ import annotations

import cmath
import math
import re
from collections.abc import Callable
from itertools import groupby
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from calibrations.calibration import Ion
from waveforms.errors import InputError
from waveforms.experiment import Experiment, Tolerances
from waveforms.files.inputs.layout_entries import MOST_IONS, Wells, check_layout
from waveforms.files.inputs.step_entries import (
    AXES,
    Bias,
    DesignedEntry,
    DurationOrFastest,
    HoldEntry,
    MoveEntry,
    PlanarEntry,
    ReturnEntry,
    ShuttleEntry,
    Smoothness,
    StepEntry,
    WaitEntry,
)
from waveforms.files.text import fields
from waveforms.files.text.documents import EntryError, FileSchema, Schema
from waveforms.files.text.limits import MAX_STEPS
from waveforms.files.text.numbers import parse_number
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.units import unit_scale
from waveforms.files.text.wording import offer, quoted

WAIT = "wait"


def _fraction(*, positive: bool) -> fields.Reader:
    reader = fields.quantity("fraction", positive=positive, signed=False)

    def read(value: Any) -> float:
        fraction: float = reader.read(value)
        # A bare 1 or 5 is surely meant in percent. A limit of 1, though, is a plain way to switch it off.
        if fraction > 1 or (fraction == 1 and not positive):
            raise InputError(
                f"{quoted(value)} is {fraction:.0%}. Write a small percentage with its sign, as in `1 %`."
            )
        return fraction

    return fields.Reader(read, reader.schema)


def _with_unit(suffix: str, read: Callable[[str, str], float], example: str) -> fields.Reader:
    """A size whose unit ends in the pattern `suffix`. `read` takes what is before it, and its group."""

    def checked(value: Any) -> float:
        found = re.fullmatch(rf"(.+?)\s*{suffix}", str(value).strip()[:100], re.IGNORECASE)
        size = read(found[1], found[2]) if found else 0.0 if str(value) in ("0", "0.0") else None
        if size is None or size < 0:
            raise InputError(
                f"expected a size of zero or more with its unit, as in `{example}`, not {quoted(value)}."
            )
        return size

    unit = example.partition(" ")[2].removeprefix("n")
    return fields.Reader(
        checked, {"type": ["string", "number"], "examples": [example]}, lambda size: f"{size!r} {unit}"
    )


_STEPS = _with_unit("(LSBs?)", lambda number, _: parse_number(number), "1 LSB")
_NOISE = _with_unit(
    r"(/ ?(?:sqrt ?\(? ?Hz ?\)?|√ ?\(?Hz\)?|rtHz|Hz\^\(?(?:0\.5|1/2)\)?))",
    lambda volts, _: parse_quantity(volts, "voltage"),
    "40 nV/sqrt(Hz)",
)
_RATE = _with_unit(
    r"(?:(?:quanta|phonons| 1) ?)?/ ?(\w+)",
    lambda number, time: parse_number(number) / unit_scale(time, "time"),
    "100 /s",
)


def _sideband_noise(value: Any) -> float:
    """The relative amplitude's density in 1/√Hz. Both sidebands add to it."""
    if str(value) in ("0", "0.0"):
        return 0.0
    found = re.fullmatch(r"(.+?)\s*dBc ?/ ?Hz", str(value).strip()[:100], re.IGNORECASE)
    if not found or (level := parse_number(found[1])) >= 0:
        raise InputError(f"expected a level below the carrier, as in `-160 dBc/Hz`, not {quoted(value)}.")
    return math.sqrt(2 * 10 ** (level / 10))


_SIDEBAND_NOISE = fields.Reader(
    _sideband_noise,
    {"type": ["string", "number"], "examples": ["-160 dBc/Hz"]},
    lambda density: f"{10 * math.log10(density**2 / 2)!r} dBc/Hz" if density else 0,
)

Share = Annotated[float, _fraction(positive=False)]
Span = Annotated[float, fields.quantity("time", signed=False)]
PathOrContent = Annotated[Any, fields.Reader(lambda value: value, {"type": ["string", "object"]})]


class TolerancesEntry(Schema):
    """How well the rig is known."""

    gain: Share = Field(Tolerances.gain, description="Of each line; 0.1 % by default.")
    cutoff: Share = Field(Tolerances.cutoff, description="Of all of a line's filters; 1 % by default.")
    offset: Annotated[float, fields.quantity("voltage", signed=False)] = Tolerances.offset
    delay: Span = Tolerances.delay
    rf_amplitude: Share = Tolerances.rf_amplitude
    field: Share = Field(Tolerances.field, description="Of the field that each electrode makes.")
    stray_field: Annotated[float, fields.quantity("field", signed=False)] = Field(
        Tolerances.stray_field, description="Each component of a uniform field."
    )
    curvature: Share = Field(Tolerances.curvature, description="Each term of each electrode's curvature.")
    nonlinearity: Annotated[float, _STEPS] = Field(
        Tolerances.nonlinearity, description="Integral, of a channel."
    )
    jitter: Span = Field(Tolerances.jitter, description="Of each instrument's start, shot by shot.")
    noise: Annotated[float, _NOISE] = Field(Tolerances.noise, description="White, at each channel's output.")
    heating: Annotated[float, _RATE] = Field(
        Tolerances.heating, description="The trap's own, of a mode at 1 MHz."
    )
    rf_noise: Annotated[float, _SIDEBAND_NOISE] = Field(
        Tolerances.rf_noise,
        description="Amplitude noise in each sideband of the RF, a mode's frequency away.",
    )


class RobustEntry(Schema):
    """Ask for a waveform that withstands the tolerances."""

    extra_time: Span = Field(description="How much longer the waveform may be, settling included.")


class DisplacementEntry(Schema):
    """The displacement that was measured in one mode."""

    mode: Annotated[int, fields.integer(1, 3 * MOST_IONS)]
    amplitude: Annotated[float, fields.number(signed=False)] = Field(
        description="The square root of the quanta."
    )
    phase: fields.Angle
    part: Annotated[int, fields.integer(1, MAX_STEPS)] = Field(1, description="Which triggered part, from 1.")


class LibraryMoveEntry(Schema):
    """A move of a library, which is built both ways."""

    start: fields.Name = Field(alias="from", description="A layout's name.")
    to: fields.Name = Field(description="A layout's name.")
    duration: DurationOrFastest
    smoothness: Smoothness = 0
    bias: Bias = None


class ExperimentFile(FileSchema):
    """What to do to which ion, in which trap, with which rig."""

    ion: fields.Species | None = None
    ions: (
        Annotated[list[fields.Species], Field(min_length=1, max_length=MOST_IONS), fields.OneOrMany()] | None
    ) = Field(None, description="In place of `ion`; by rising position, unless a layout says otherwise.")
    axis: Annotated[Literal["x", "y", "z"], fields.choice(*AXES)] = Field(
        "x", description="The axis of a linear trap, along which positions are given."
    )
    calibration: PathOrContent = Field(description="The path of a calibration file, or its content.")
    rig: PathOrContent = Field(description="The path of a rig file, or its content.")
    layouts: Annotated[dict[fields.Name, Wells], Field(min_length=1, max_length=MAX_STEPS)] | None = Field(
        None, description="Which ions sit in which wells, by a name of your choice."
    )
    protocol: Annotated[list[StepEntry], Field(min_length=1, max_length=MAX_STEPS), fields.OneOrMany()] = (
        Field([], description="The steps. `trapwave wells` needs none.")
    )
    moves: (
        Annotated[list[LibraryMoveEntry], Field(min_length=1, max_length=MAX_STEPS), fields.OneOrMany()]
        | None
    ) = Field(None, description="For `trapwave library`, in place of `protocol`.")
    repulsive: Annotated[Literal["refuse", "warn", "allow"], fields.choice("refuse", "warn", "allow")] = (
        Experiment.repulsive
    )
    refine: fields.Flag = Experiment.refine
    error_limit: Annotated[float, fields.number(positive=True)] = Field(
        Experiment.error_limit, description="A waveform with a larger total error is refused."
    )
    frequency_limit: Annotated[float, _fraction(positive=True)] = Field(
        Experiment.frequency_limit, description="A waveform with a larger frequency error is refused."
    )
    expected_limit: Annotated[float, fields.number(positive=True)] | None = Field(
        None, description="A waveform with more expected quanta is refused."
    )
    max_settling: Span | None = Field(None, description="The most time that may be added for the filters.")
    tolerances: TolerancesEntry = Field(default_factory=TolerancesEntry.model_construct)
    robust: RobustEntry | None = None
    correction: list[list[DisplacementEntry]] = Field(
        [],
        max_length=MAX_STEPS,
        description="For each round of correction, the displacements that were measured.",
    )

    @model_validator(mode="after")
    def _has_ions(self) -> Self:
        if self.ion is None and self.ions is None:
            raise EntryError("this is missing. Name the ion, as in `ion: 40Ca+`, or list `ions`.", "ion")
        if self.ion and self.ions:
            raise EntryError("this stands in place of `ion`. Remove one of the two.", "ions")
        return self

    @model_validator(mode="after")
    def _has_whole_layouts(self) -> Self:
        named, ions = self.layouts or {}, len(self.species)
        for name, wells in named.items():
            check_layout(wells, named, ions, "layouts", name)
        for index, step in enumerate(self.protocol):
            given = {"from": step.start, "to": step.to} if isinstance(step, MoveEntry) else {}
            for key, layout in (given | {"at": getattr(step, "at", None)}).items():
                if layout is not None:
                    check_layout(layout, named, ions, "protocol", index, key)
        if named and AXES.index(self.axis) not in self.plane:
            raise EntryError(
                f"the steps' `plane` must hold the trap's `axis`, {self.axis}. Change one of them.", "layouts"
            )
        return self

    @model_validator(mode="after")
    def _has_each_move_once(self) -> Self:
        named, seen = self.layouts or {}, set()
        if self.moves and WAIT in named:
            raise EntryError(
                "in a sequence this word waits for a trigger. Rename the layout.", "layouts", WAIT
            )
        for index, move in enumerate(self.moves or ()):
            for key, name in (("from", move.start), ("to", move.to)):
                if name not in named:
                    advice = offer(name, list(named)) if named else " Add it under `layouts`."
                    raise EntryError(f"there is no layout {quoted(name)}.{advice}", "moves", index, key)
            if move.start == move.to:
                raise EntryError("it ends where it starts. Name another layout.", "moves", index, "to")
            if (pair := frozenset((move.start, move.to))) in seen:
                raise EntryError(
                    "an earlier move joins these layouts, and is built both ways. Remove one.", "moves", index
                )
            seen.add(pair)
        return self

    @model_validator(mode="after")
    def _starts_somewhere(self) -> Self:
        if not self.protocol:
            if self.layouts:
                return self
            raise EntryError("this is missing. Add it.", "protocol")
        for index, step in enumerate(self.protocol):
            if isinstance(step, MoveEntry) and step.start is None:
                message = "this is missing. The first move states the layout that it starts in."
                raise EntryError(message, "protocol", index, "from")
            if isinstance(step, ReturnEntry):
                raise EntryError("there is nothing to return from. Put a move before it.", "protocol", index)
            if isinstance(step, DesignedEntry) and step.frequencies is None:
                message = (
                    "this is missing. The first move states the two frequencies that the trap starts with."
                )
                raise EntryError(message, "protocol", index, "frequencies")
            if isinstance(step, PlanarEntry | ShuttleEntry) or (isinstance(step, HoldEntry) and step.at):
                return self
        raise EntryError(
            "nothing moves. Add a move, such as a rotation or a transport, or say with `at` which "
            "layout to hold.",
            "protocol",
        )

    @model_validator(mode="after")
    def _has_one_plane(self) -> Self:
        for index, step in enumerate(self.protocol):
            if isinstance(step, PlanarEntry) and step.plane not in (None, self.plane):
                first = ", ".join(AXES[k] for k in self.plane)
                message = f"an earlier step has [{first}], and a protocol keeps to one plane."
                raise EntryError(message, "protocol", index, "plane")
            along_axis = isinstance(step, ShuttleEntry) or (isinstance(step, HoldEntry) and step.at)
            if along_axis and AXES.index(self.axis) not in self.plane:
                message = (
                    f"the other steps' `plane` must hold the trap's `axis`, {self.axis}. Change one of them."
                )
                raise EntryError(message, "protocol", index)
        return self

    @model_validator(mode="after")
    def _corrects_each_mode_once(self) -> Self:
        runs = groupby(isinstance(step, WaitEntry) for step in self.protocol)
        parts = sum(not waiting for waiting, _ in runs)
        for number, measured in enumerate(self.correction):
            for index, entry in enumerate(measured):
                if entry.mode > 3 * len(self.species):
                    message = f"there are only {3 * len(self.species)} modes. Count them as the summary does."
                    raise EntryError(message, "correction", number, index, "mode")
                if entry.part > parts:
                    message = (
                        f"the protocol has no part {entry.part}. Each `wait` between steps starts a new one."
                    )
                    raise EntryError(message, "correction", number, index, "part")
                if any((other.part, other.mode) == (entry.part, entry.mode) for other in measured[:index]):
                    message = "this mode is in the round twice. Start a new list for each round."
                    raise EntryError(message, "correction", number, index, "mode")
        return self

    @property
    def plane(self) -> tuple[int, int]:
        named = (step.plane for step in self.protocol if isinstance(step, PlanarEntry) and step.plane)
        return next(named, (2, 0) if self.axis == "z" else (1, 0) if self.axis == "y" else Experiment.plane)

    @property
    def species(self) -> tuple[Ion, ...]:
        return (self.ion,) if self.ion else tuple(self.ions or ())

    @property
    def displacements(self) -> tuple[dict[tuple[int, int], complex], ...]:
        return tuple(
            {(entry.part - 1, entry.mode - 1): cmath.rect(entry.amplitude, entry.phase) for entry in measured}
            for measured in self.correction
        )
