"""What a volt does at the ion. SI floats and NumPy arrays throughout."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calibrations.errors import CalibrationError, LimitError, UnreachableError, UnstableTrapError

if TYPE_CHECKING:
    from calibrations.calibration import Calibration, Ion, RfDrive
    from calibrations.multipoles import from_multipoles
    from calibrations.solver import VoltageMap
    from calibrations.wiring import Wiring

__all__ = [
    "Calibration",
    "CalibrationError",
    "Ion",
    "LimitError",
    "RfDrive",
    "UnreachableError",
    "UnstableTrapError",
    "VoltageMap",
    "Wiring",
    "from_multipoles",
]

# Loaded on first use, so that the errors can be imported without NumPy.
_MODULES = {
    "Calibration": "calibration",
    "Ion": "calibration",
    "RfDrive": "calibration",
    "VoltageMap": "solver",
    "Wiring": "wiring",
    "from_multipoles": "multipoles",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
