import re
import shlex
from pathlib import Path

import pytest

from waveforms.files import load_calibration, load_experiment

PAGE = Path(__file__).parents[3] / "docs" / "own-trap.md"


def test_the_page_on_ones_own_trap_works_as_written(trapwave, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, block in re.findall(r"```(\w+)\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL):
        if language == "python":
            exec(block, {})
        elif language != "sh":
            Path(block.split()[1]).write_text(block, encoding="utf-8")
        elif block.startswith("trapwave calibration"):
            result = trapwave(*shlex.split(block)[1:])
            assert result.exit_code == 0, result.stderr
    first, fitted = load_experiment("experiment.yaml").calibration, load_calibration("fitted.yaml")
    assert fitted.rf.q == pytest.approx(1.02 * first.rf.q, rel=1e-3)
    assert fitted.curvature[8] == pytest.approx(0.97 * first.curvature[8], rel=1e-2)
