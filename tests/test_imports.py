import subprocess
import sys

import pytest

import calibrations
import hardware
import waveforms

HEAVY = {"numpy", "scipy", "pint", "pydantic", "yaml", "pyvisa", "matplotlib"}


def imported_by(*arguments, cwd=None):
    command = [sys.executable, "-X", "importtime", "-m", "waveforms", *arguments]
    log = subprocess.run(command, capture_output=True, encoding="latin-1", check=True, cwd=cwd).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_help_imports_no_heavy_library():
    modules = imported_by("--help")
    assert "waveforms.cli" in modules
    assert not HEAVY & modules


def test_a_run_without_a_report_draws_nothing(tmp_path):
    modules = imported_by("run", "--no-report", "--out", tmp_path)
    assert "pyvisa" in modules
    assert not {"matplotlib", "scipy.signal", "scipy.stats"} & modules


@pytest.mark.parametrize("package", [waveforms, calibrations, hardware])
def test_every_promised_name_exists_and_is_explained(package):
    for name in package.__all__:
        assert name in dir(package)
        assert getattr(package, name).__doc__, name
