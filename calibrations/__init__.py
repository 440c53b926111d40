"""A trap's calibration, and the voltages for a wanted curvature. SI floats and NumPy arrays throughout."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from calibrations.errors import CalibrationError, LimitError, UnreachableError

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
    "VoltageMap",
    "Wiring",
    "from_multipoles",
]

# Each name is imported when first used, so that the errors can be had without NumPy and SciPy.
_HOMES = {
    "Calibration": "calibrations.calibration",
    "Ion": "calibrations.calibration",
    "RfDrive": "calibrations.calibration",
    "VoltageMap": "calibrations.solver",
    "Wiring": "calibrations.wiring",
    "from_multipoles": "calibrations.multipoles",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
