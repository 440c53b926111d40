"""What every calibration command comes to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from calibrations.calibration import Calibration


@dataclass(frozen=True, eq=False)
class Findings:
    """A calibration, with `remarks` on it for people. `figures` holds their numbers, in SI, for JSON."""

    calibration: Calibration
    length_unit: str
    remarks: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    figures: Mapping[str, Any] = field(default_factory=dict)
