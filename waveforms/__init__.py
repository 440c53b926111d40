"""Fast trap rotations and mode swaps, from the design to the waveform generator."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from waveforms.errors import InputError, RefusedError, TrapwaveError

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
    from waveforms.files import load_calibration, load_rig, save_calibration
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
    "TrapwaveError",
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
    "hardware": "InstrumentError connect",
    "waveforms.design": "Design design_expansion design_rotation design_swap fastest_rotation "
    "perfect_lambdas",
    "waveforms.dynamics.evolution": "evolve",
    "waveforms.dynamics.solvers": "solve_numerically",
    "waveforms.files": "load_calibration load_rig save_calibration",
    "waveforms.pipeline": "build check",
    "waveforms.program": "Program load_program",
    "waveforms.scan": "Scan scan_design",
    "waveforms.trade_off": "scan_extra_time",
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
