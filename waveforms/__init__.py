"""Fast trap rotations and mode swaps, from the design to the waveform generator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from waveforms.errors import InputError, RefusedError

if TYPE_CHECKING:
    from hardware import InstrumentError, connect
    from waveforms.design import (
        Design,
        design_expansion,
        design_rotation,
        design_swap,
        fastest_rotation,
        perfect_lambdas,
    )
    from waveforms.dynamics.evolution import evolve
    from waveforms.dynamics.solvers import solve_numerically
    from waveforms.files.calibration_file import load_calibration, save_calibration
    from waveforms.files.rig_file import load_rig
    from waveforms.pipeline import build, check
    from waveforms.program import Program, load_program
    from waveforms.scan import Scan, scan_design
    from waveforms.trade_off import scan_extra_time

__version__ = "0.1.0"

__all__ = [
    "Design",
    "InputError",
    "InstrumentError",
    "Program",
    "RefusedError",
    "Scan",
    "build",
    "check",
    "connect",
    "design_expansion",
    "design_rotation",
    "design_swap",
    "evolve",
    "fastest_rotation",
    "load_calibration",
    "load_program",
    "load_rig",
    "perfect_lambdas",
    "save_calibration",
    "scan_design",
    "scan_extra_time",
    "solve_numerically",
]

# Each name is imported when first used, so that `trapwave --help` waits for no numerical library.
_HOMES = {
    "Design": "waveforms.design",
    "InstrumentError": "hardware",
    "Program": "waveforms.program",
    "Scan": "waveforms.scan",
    "build": "waveforms.pipeline",
    "check": "waveforms.pipeline",
    "connect": "hardware",
    "design_expansion": "waveforms.design",
    "design_rotation": "waveforms.design",
    "design_swap": "waveforms.design",
    "evolve": "waveforms.dynamics.evolution",
    "fastest_rotation": "waveforms.design",
    "load_calibration": "waveforms.files.calibration_file",
    "load_program": "waveforms.program",
    "load_rig": "waveforms.files.rig_file",
    "perfect_lambdas": "waveforms.design",
    "save_calibration": "waveforms.files.calibration_file",
    "scan_design": "waveforms.scan",
    "scan_extra_time": "waveforms.trade_off",
    "solve_numerically": "waveforms.dynamics.solvers",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
