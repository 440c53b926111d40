"""The rig: lines, filters and waveform generators. SI floats and NumPy arrays throughout."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hardware.errors import InstrumentError, RigError, UnplayableError

if TYPE_CHECKING:
    from hardware.connection import connect
    from hardware.drivers.driver import Driver, Status
    from hardware.drivers.model import Model
    from hardware.drivers.registry import register_model
    from hardware.drivers.validation import dead_times
    from hardware.filters import Filter
    from hardware.link import Link
    from hardware.plan import Plan
    from hardware.played import Played
    from hardware.playlist import Levels, Playlist
    from hardware.rehearsal import dry_run
    from hardware.rig import Channel, Instrument, Line, Rig
    from hardware.session import Session
    from hardware.simulator import Fault, serve

__all__ = [
    "Channel",
    "Driver",
    "Fault",
    "Filter",
    "Instrument",
    "InstrumentError",
    "Levels",
    "Line",
    "Link",
    "Model",
    "Plan",
    "Played",
    "Playlist",
    "Rig",
    "RigError",
    "Session",
    "Status",
    "UnplayableError",
    "connect",
    "dead_times",
    "dry_run",
    "register_model",
    "serve",
]

# Each name is imported when first used, so that the errors can be had without NumPy and SciPy.
_MODULES = {
    "connection": ("connect",),
    "drivers.driver": ("Driver", "Status"),
    "drivers.model": ("Model",),
    "drivers.registry": ("register_model",),
    "drivers.validation": ("dead_times",),
    "filters": ("Filter",),
    "link": ("Link",),
    "plan": ("Plan",),
    "played": ("Played",),
    "playlist": ("Levels", "Playlist"),
    "rehearsal": ("dry_run",),
    "rig": ("Channel", "Instrument", "Line", "Rig"),
    "session": ("Session",),
    "simulator": ("Fault", "serve"),
}


def __getattr__(name: str) -> Any:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
