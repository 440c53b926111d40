import os
from pathlib import Path

# The matrices are small, so BLAS threads only fight with the other test workers.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings
from typer.testing import CliRunner

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=50, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference data beside the checkout. A test that asks for it is skipped without it."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the reference data is not beside this checkout")
    return folder


@pytest.fixture
def trapwave():
    """Runs the command in this process. The result has `exit_code`, `stdout` and `stderr`."""
    from waveforms.cli import app

    def run(*arguments, input=None):
        return CliRunner().invoke(app, [str(a) for a in arguments], input=input, catch_exceptions=False)

    return run
