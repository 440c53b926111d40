"""A damaged file gives a calibration or a message, and never a traceback."""

import os
import random
from pathlib import Path

import pytest

ROUNDS = int(os.environ.get("TRAPWAVE_FUZZ_ROUNDS", "8"))
UM = ("--length-unit", "um")
RF = ("--rf-frequency", "40MHz", "--rf-electrode")
CASES = {
    "comsol/A.csv": (),
    "pseudopotential.csv": (*UM, *RF, "RF_pseudo", "--rf-unit", "eV", "--ion", "Ca40"),
    "vtk/A.vtk": UM,
    "grid.npz": ("--length-unit", "m"),
    "ansys-fld/dc1.fld": (),
    "grids-stacked/all.txt": (*UM, "--layout", "grid"),
    "outline.json": (*UM, *RF, "RF", "--rf-amplitude", "9V"),
    "positions.txt": (*UM, "--convention", "berkeley", "--position-unit", "um"),
    "sources.yaml": (),
}
PIECES = b'0|-1|1e300|1e-300|nan|inf|,|;|:|%|[|]|[]|{}|"|null|true|x|um|Ex||\n| |\0'.split(b"|")


def damaged(content, rng):
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(min(len(content), rng.choice([200, 10**6])) + 1)
        end = start + rng.choice([0, 0, 1, 1, 4, 60, 10**6])
        content = content[:start] + rng.choice([*PIECES, content[start:end] * 2]) + content[end:]
    return content


@pytest.mark.parametrize("name", CASES)
def test_damage_ends_in_a_result_or_a_message(make, samples, name):
    original, rng = samples / name, random.Random(name)
    if name == "sources.yaml":
        make(samples / "comsol/A.csv")
        original = Path("out.yaml")
    content, path = original.read_bytes(), Path(Path(name).name)
    assert make(
        original.absolute() if original.suffix != ".yaml" else original.rename("a.yaml"), *CASES[name]
    ).trap
    for _ in range(ROUNDS):
        path.write_bytes(damaged(content, rng))
        result = make(path, *CASES[name])
        assert result.trap or (result.exit_code == 2 and "Error: " in result.stderr)
