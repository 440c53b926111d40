"""The steps of a protocol, as an experiment file gives them."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from typing import Annotated, Any, Literal

from pydantic import Field

from waveforms.arrays import Pair
from waveforms.design.arguments import MAX_ROOT, MAX_SMOOTHNESS
from waveforms.errors import InputError
from waveforms.experiment import (
    Exchange,
    Expansion,
    Hold,
    Merge,
    Move,
    Return,
    Rotation,
    Separation,
    Shuttle,
    Swap,
    Transport,
    Wait,
)
from waveforms.files.inputs.layout_entries import NamedLayouts, WellsOrName, one_or_two, stated_wells
from waveforms.files.text import fields
from waveforms.files.text.documents import Schema
from waveforms.files.text.wording import suggest

AXES = "xyz"

_DURATION = fields.quantity("time", positive=True)
_TWO_AXES = fields.several(fields.choice(*AXES), 2)


def _read_plane(value: Any) -> tuple[int, int]:
    if isinstance(value, str) and (letters := re.fullmatch(r"([xyz])[-, ]*([xyz])", value.casefold())):
        value = letters.groups()
    first, second = (AXES.index(axis) for axis in _TWO_AXES.read(value))
    if first == second:
        raise InputError("a plane needs two different axes, as in [x, y].")
    return first, second


def _read_duration(value: Any) -> float | str:
    if isinstance(value, str) and value.strip().isalpha():
        if value.strip().casefold() == "fastest":
            return "fastest"
        if hint := suggest(value, ["fastest"]):
            raise InputError(f"this is not a time.{hint}")
    return float(_DURATION.read(value))


_PLANE_SCHEMA = {"anyOf": [_TWO_AXES.schema, {"type": "string", "pattern": "^[xyz][-, ]*[xyz]$"}]}
_DURATION_OR_FASTEST = fields.Reader(
    _read_duration,
    {"type": "string", "examples": ["2 us", "fastest"]},
    lambda value: value if value == "fastest" else _DURATION.dump(value),
)


_LENGTH, _FREQUENCY = fields.quantity("length"), fields.quantity("frequency", positive=True)

DurationOrFastest = Annotated[float | str, _DURATION_OR_FASTEST]
Position = Annotated[float, _LENGTH]
TwoPositions = Annotated[Pair, fields.several(_LENGTH, 2)]
Positions = Annotated[tuple[float, ...], one_or_two(_LENGTH)]
WellFrequencies = Annotated[tuple[float, ...], one_or_two(_FREQUENCY)]
Smoothness = Annotated[int, fields.integer(0, MAX_SMOOTHNESS)]
Plane = Annotated[tuple[int, int], fields.Reader(_read_plane, _PLANE_SCHEMA, lambda p: [AXES[k] for k in p])]
Frequencies = Annotated[Pair, fields.several(fields.quantity("frequency", positive=True), 2)]
Bias = Annotated[
    Annotated[float, fields.quantity("field")] | None,
    Field(description="An axial field at the softest point of a split or a merge."),
]
Samples = Annotated[Any, fields.Reader(lambda value: value, {"type": "array"})]


class PlanarEntry(Schema):
    """A step that moves the trap."""

    kind: str
    plane: Plane | None = Field(
        None, description="The two axes that the protocol acts in; [x, y] by default."
    )


class DesignedEntry(PlanarEntry):
    """A step whose M(t) is designed here."""

    frequencies: Frequencies | None = Field(
        None, description="At the start, along the two axes of the plane."
    )
    smoothness: Smoothness = Field(0, description="How many derivatives of M vanish at the ends.")
    position: Position | None = Field(
        None, description="Of the well, along the trap's axis; the calibration's by default."
    )


class RotationEntry(DesignedEntry):
    """Turn the trap, each mode keeping its quanta."""

    kind: Literal["rotation"]
    duration: DurationOrFastest
    angle: fields.Angle = Field(
        math.pi / 2, description="From the first axis towards the second; 90 deg by default."
    )
    final_frequencies: Frequencies | None = None
    translation: Annotated[Pair, fields.several(fields.quantity("length"), 2)] = Field(
        (0.0, 0.0), description="Along the two axes of the plane."
    )
    root: Annotated[int, fields.integer(1, MAX_ROOT)] = Field(
        1, description="Which perfect transfer, from the gentlest."
    )

    def step(self) -> Rotation:
        return Rotation(
            None if isinstance(self.duration, str) else self.duration,
            self.angle,
            self.frequencies,
            self.final_frequencies,
            self.translation,
            self.root,
            self.smoothness,
            self.position,
        )


class SwapEntry(DesignedEntry):
    """Exchange the quanta of the two modes, and end in the trap of the start."""

    kind: Literal["swap"]
    duration: fields.Duration

    def step(self) -> Swap:
        return Swap(self.duration, self.frequencies, self.smoothness, self.position)


class ExpansionEntry(DesignedEntry):
    """Change the two frequencies, with the axes at rest."""

    kind: Literal["expansion", "compression"]
    duration: fields.Duration
    final_frequencies: Frequencies

    def step(self) -> Expansion:
        return Expansion(
            self.duration, self.final_frequencies, self.frequencies, self.smoothness, self.position
        )


class TableEntry(PlanarEntry):
    """Your own M(t), from a file or from `time` and `curvature`."""

    kind: Literal["table"]
    file: fields.FilePath | None = Field(None, description="A table with the columns time, M11, M12 and M22.")
    frequency: fields.Frequency | None = Field(None, description="w1, for a table without units.")
    time: Samples = None
    curvature: Samples = Field(None, description="For each time, [M11, M12, M22] or the 2x2 matrix.")
    time_unit: Annotated[str, fields.unit("time")] | None = None
    curvature_unit: Annotated[str, fields.unit("curvature")] | None = None
    duration: fields.Duration | None = Field(
        None, description="Only for a curvature that is a Python function."
    )


class ShuttleEntry(Schema):
    """A step that moves wells along the trap's axis."""

    kind: str
    duration: DurationOrFastest
    smoothness: Smoothness = Field(
        0, description="How many derivatives of the acceleration vanish at the ends."
    )

    def _step(self, kind: type[Shuttle], *values: Any) -> Shuttle:
        """From the start, the end and the frequencies, in the order of `Shuttle`."""
        by_well: list[Any] = [(value,) if isinstance(value, float) else value for value in values[:3]]
        return replace(kind(self._duration, *by_well, *values[3:]), smoothness=self.smoothness)

    @property
    def _duration(self) -> float | None:
        return None if isinstance(self.duration, str) else self.duration


class MoveEntry(ShuttleEntry):
    """Whatever two layouts imply: carrying, changing, splitting, merging or reversing, in each well."""

    kind: Literal["move"]
    start: WellsOrName | None = Field(None, alias="from", description="A layout's name, or its wells.")
    to: WellsOrName = Field(description="A layout's name, or its wells.")
    bias: Bias = None

    def step_among(self, named: NamedLayouts) -> Move:
        start = None if self.start is None else stated_wells(self.start, named)
        return Move(self._duration, start, stated_wells(self.to, named), self.smoothness, self.bias or 0.0)


class WellEntry(ShuttleEntry):
    """A step that ends in another trap."""

    frequency: fields.Frequency | None = Field(None, description="Axial, of the first ion alone in a well.")
    final_frequency: WellFrequencies | None = Field(None, description="If it is to change on the way.")
    radial_frequency: fields.Frequency | None = Field(
        None,
        description=(
            "Of a single well, across the axis in the protocol's plane; the tool's choice by default."
        ),
    )

    @property
    def _frequencies(self) -> tuple[Any, ...]:
        return self.frequency, self.final_frequency, self.radial_frequency


class TransportEntry(WellEntry):
    """Carry the well, with its ion or crystal. The axial modes keep their quanta."""

    kind: Literal["transport"]
    start: Positions | None = Field(None, alias="from")
    to: Positions = Field(description="With two wells, both positions or their middle.")

    def step(self) -> Shuttle:
        return self._step(Transport, self.start, self.to, *self._frequencies)


class SeparationEntry(WellEntry):
    """One well becomes two, with an ion in each."""

    kind: Literal["separation"]
    start: Position | None = Field(None, alias="from", description="0 by default.")
    to: TwoPositions
    bias: Bias = None

    def step(self) -> Shuttle:
        return replace(self._step(Separation, self.start, self.to, *self._frequencies), bias=self.bias or 0.0)


class MergeEntry(WellEntry):
    """Two wells become one."""

    kind: Literal["merge"]
    start: TwoPositions | None = Field(None, alias="from")
    to: Position | None = Field(None, description="The middle by default.")
    bias: Bias = None

    def step(self) -> Shuttle:
        return replace(self._step(Merge, self.start, self.to, *self._frequencies), bias=self.bias or 0.0)


class ExchangeEntry(ShuttleEntry):
    """Two ions in separate wells exchange their axial quanta, and end in the first trap."""

    kind: Literal["exchange"]
    positions: TwoPositions | None = None
    frequencies: Frequencies | None = Field(None, description="Axial, of the first ion alone in each well.")

    def step(self) -> Shuttle:
        return self._step(Exchange, self.positions, None, self.frequencies)


class HoldEntry(Schema):
    """Keep the trap as it is."""

    kind: Literal["hold"]
    duration: fields.Duration
    at: WellsOrName | None = Field(
        None, description="A layout's name, or its wells. With it, a hold may come first."
    )

    def step_among(self, named: NamedLayouts) -> Hold:
        return Hold(self.duration, None if self.at is None else stated_wells(self.at, named))


class WaitEntry(Schema):
    """Keep the trap as it is until the next trigger."""

    kind: Literal["wait"]

    def step(self) -> Wait:
        return Wait()


class ReturnEntry(Schema):
    """Go back to the first trap without excitation."""

    kind: Literal["return"]
    duration: fields.Duration | None = Field(None, description="As long as the moves before it, by default.")

    def step(self) -> Return:
        return Return(self.duration)


StepEntry = Annotated[
    RotationEntry
    | SwapEntry
    | ExpansionEntry
    | TableEntry
    | TransportEntry
    | SeparationEntry
    | MergeEntry
    | ExchangeEntry
    | MoveEntry
    | HoldEntry
    | WaitEntry
    | ReturnEntry,
    fields.ByKind("wait", "return"),
]
