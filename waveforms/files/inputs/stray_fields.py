"""The stray field and the bias that a program is shimmed for."""

from __future__ import annotations

from itertools import pairwise
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from waveforms.files.inputs.step_entries import Bias, Position
from waveforms.files.text import fields
from waveforms.files.text.documents import Document, EntryError, Schema, plain_data

_MOST_POSITIONS = 1000


class FieldEntry(Schema):
    """The stray field that has appeared at one place."""

    position: Position | None = Field(None, description="Along the trap's axis. A single entry needs none.")
    field: Annotated[tuple[float, float, float], fields.several(fields.quantity("field"), 3)]


class ShimSettings(Schema):
    fields_: Annotated[list[FieldEntry], Field(max_length=_MOST_POSITIONS), fields.OneOrMany()] = Field(
        [], alias="fields"
    )
    bias: Bias = None

    @model_validator(mode="after")
    def _has_one_field_at_each_position(self) -> Self:
        for index, entry in enumerate(self.fields_ if len(self.fields_) > 1 else ()):
            if entry.position is None:
                raise EntryError(
                    "this is missing. Among several fields, each needs its place.",
                    "fields",
                    index,
                    "position",
                )
        for lower, upper in pairwise(sorted(entry.position or 0.0 for entry in self.fields_)):
            if upper - lower < 1e-7:
                raise EntryError(f"two fields are at {lower * 1e6:.4g} µm. Remove one.", "fields")
        return self


def read_shim_settings(content: dict[str, Any]) -> ShimSettings:
    """From the keys `fields` and `bias`, as a summary keeps them."""
    return Document(
        plain_data({key: content[key] for key in ("fields", "bias") if content.get(key) is not None}), "shims"
    ).validate(ShimSettings)
