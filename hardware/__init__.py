"""The rig: lines, filters and waveform generators. SI floats and NumPy arrays throughout."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from hardware.errors import InstrumentError, RigError, UnplayableError

if TYPE_CHECKING:
    from hardware.connection import connect
    from hardware.drivers.driver import Driver, Status
    from hardware.drivers.model import Model
    from hardware.drivers.registry import register_model
    from hardware.filters import Filter
    from hardware.link import Link
    from hardware.playlist import Levels, Playlist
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
    "Playlist",
    "Rig",
    "RigError",
    "Session",
    "Status",
    "UnplayableError",
    "connect",
    "register_model",
    "serve",
]

# Each name is imported when first used, so that the errors can be had without NumPy and SciPy.
_HOMES = {
    "Channel": "hardware.rig",
    "Driver": "hardware.drivers.driver",
    "Fault": "hardware.simulator",
    "Filter": "hardware.filters",
    "Instrument": "hardware.rig",
    "Levels": "hardware.playlist",
    "Line": "hardware.rig",
    "Link": "hardware.link",
    "Model": "hardware.drivers.model",
    "Playlist": "hardware.playlist",
    "Rig": "hardware.rig",
    "Session": "hardware.session",
    "Status": "hardware.drivers.driver",
    "connect": "hardware.connection",
    "register_model": "hardware.drivers.registry",
    "serve": "hardware.simulator",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
