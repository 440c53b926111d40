"""The wells of a layout, as an experiment file gives them."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Self

from pydantic import Field, GetCoreSchemaHandler, GetJsonSchemaHandler, model_validator
from pydantic_core import core_schema

from waveforms.errors import InputError
from waveforms.experiment import StatedWell
from waveforms.files.text import fields
from waveforms.files.text.documents import EntryError, Schema
from waveforms.files.text.quantities import is_pint, parse_quantity
from waveforms.files.text.wording import offer, quoted

MOST_IONS, MOST_WELLS = 64, 64
# In eV. No surface or blade trap is this deep along its axis.
_DEEPEST = 100.0


def _read_depth(value: Any) -> float:
    found = re.fullmatch(
        r"(.*?)(?:eV|electron_?volts?)", (f"{value:~}" if is_pint(value) else str(value)).strip()
    )
    depth = parse_quantity(f"{found[1]}V", "voltage") if found else 0.0
    if not 0 < depth < _DEEPEST:
        raise InputError(
            f"expected an energy above zero and under {_DEEPEST:g} eV, as in `60 meV`, not {quoted(value)}."
        )
    return depth


def one_or_two(item: fields.Reader) -> fields.Reader:
    """A value, or a list of two, as a tuple."""
    two = fields.several(item, 2)
    return fields.Reader(
        lambda value: two.read(value) if fields.is_list(value) else (item.read(value),),
        {"anyOf": [item.schema, two.schema]},
        lambda values: two.dump(values) if len(values) > 1 else item.dump(values[0]),
    )


_DEPTH = fields.Reader(_read_depth, {"type": "string", "examples": ["60 meV"]}, lambda depth: f"{depth!r} eV")


class LayoutWellEntry(Schema):
    """One well, with its ions."""

    ions: Annotated[
        list[Annotated[int, fields.integer(1, MOST_IONS)]], Field(max_length=MOST_IONS), fields.OneOrMany()
    ] = Field(description="Their numbers, from 1, by rising position. [] is an empty well.")
    position: Annotated[tuple[float, ...], one_or_two(fields.quantity("length"))] = Field(
        description="Along the trap's axis, or [x, y] in the chip's plane."
    )
    frequency: fields.Frequency = Field(description="Axial, of its lowest-numbered ion alone.")
    tilt: fields.Angle | None = Field(
        None, description="The direction of the slower radial mode, from y towards z for a trap along x."
    )
    radial_splitting: fields.Frequency | None = Field(
        None, description="The faster radial frequency less the slower."
    )
    radial_frequency: fields.Frequency | None = Field(
        None,
        description="In place of the splitting: across the axis in the protocol's plane, or along the tilt.",
    )
    depth: Annotated[float, _DEPTH] | None = Field(None, description="The least barrier along the axis.")
    field: Annotated[tuple[float, float, float], fields.several(fields.quantity("field"), 3)] | None = Field(
        None, description="A static field to add there, along x, y and z."
    )

    @model_validator(mode="after")
    def _states_the_radials_once(self) -> Self:
        if self.radial_splitting and self.radial_frequency:
            raise EntryError(
                "this stands in place of `radial_splitting`. Remove one of the two.", "radial_frequency"
            )
        return self

    def well(self) -> StatedWell:
        return StatedWell(
            tuple(ion - 1 for ion in self.ions),
            self.position[0] if len(self.position) == 1 else (self.position[0], self.position[1]),
            self.frequency,
            self.tilt,
            self.radial_splitting,
            self.radial_frequency,
            self.depth,
            self.field or (0.0, 0.0, 0.0),
        )


class _OrName:
    """An annotation for a list of wells that the name of a layout may stand for."""

    def __get_pydantic_core_schema__(self, source: Any, handler: GetCoreSchemaHandler) -> Any:
        wells = handler(source)
        return core_schema.no_info_wrap_validator_function(
            lambda value, read: fields.read_name(value) if isinstance(value, str | int) else read(value),
            wells,
            serialization=core_schema.wrap_serializer_function_ser_schema(
                lambda value, dump: value if isinstance(value, str) else dump(value), schema=wells
            ),
        )

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> dict[str, Any]:
        return {"anyOf": [{"type": "string"}, handler(schema)]}


Wells = Annotated[list[LayoutWellEntry], Field(min_length=1, max_length=MOST_WELLS), fields.OneOrMany()]
WellsOrName = Annotated[Wells, _OrName()]
NamedLayouts = Mapping[str, Sequence[LayoutWellEntry]]


def stated_wells(given: str | Sequence[LayoutWellEntry], named: NamedLayouts) -> tuple[StatedWell, ...]:
    return tuple(entry.well() for entry in (named[given] if isinstance(given, str) else given))


def check_layout(
    given: str | Sequence[LayoutWellEntry], named: NamedLayouts, ions: int, *key: str | int
) -> None:
    """Raises `EntryError` at `key` unless it is a known name, or has each of so many `ions` in one well."""
    if isinstance(given, str):
        if given not in named:
            advice = (
                offer(given, list(named)) if named else " Add it under `layouts`, or list its wells here."
            )
            raise EntryError(f"there is no layout {quoted(given)}.{advice}", *key)
        return
    placed: set[int] = set()
    for index, well in enumerate(given):
        for ion in well.ions:
            if ion > ions:
                raise EntryError(
                    f"there is no ion {ion}: `ions` lists {ions}. Count them from 1.", *key, index, "ions"
                )
            if ion in placed:
                raise EntryError(
                    f"ion {ion} is in this layout twice. Put it in one well.", *key, index, "ions"
                )
            placed.add(ion)
    if missing := [str(ion) for ion in range(1, ions + 1) if ion not in placed]:
        raise EntryError(f"ion {', '.join(missing)} is in no well. Put every ion in one.", *key)
