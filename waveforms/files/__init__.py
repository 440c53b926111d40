"""All that users type or save: quantities, YAML, tables and exports."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from waveforms.files.awg_csv import read_awg_csv as read_awg_csv
    from waveforms.files.calibration_file import load_calibration as load_calibration
    from waveforms.files.calibration_file import save_calibration as save_calibration
    from waveforms.files.experiment_file import load_experiment as load_experiment
    from waveforms.files.rig_file import load_rig as load_rig

_MODULES = {
    "load_calibration": "calibration_file",
    "load_experiment": "experiment_file",
    "load_rig": "rig_file",
    "read_awg_csv": "awg_csv",
    "save_calibration": "calibration_file",
}


def __getattr__(name: str) -> Any:
    """The loaders are imported on first use, so that writing a CSV does not wait for the schemas."""
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
