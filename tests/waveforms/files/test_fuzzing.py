"""Seeded damage to good files. Each reader answers with a result or an `InputError`, and nothing else."""

import io
import math
import os
import random
import re
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest

import waveforms
from benchmarks.rigs import QUARTER_TURN
from waveforms.errors import InputError
from waveforms.examples import EXAMPLE_FILES
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.filter_entries import MeasuredEntry
from waveforms.files.inputs.responses.recording import read_recording
from waveforms.files.text.quantities import parse_quantity
from waveforms.files.text.tables import read_table
from waveforms.files.text.units import KINDS

# A longer campaign sets this to more than 1.
ROUNDS = int(os.environ.get("TRAPWAVE_FUZZ", "1"))
RESPONSES = sorted((Path(__file__).parents[2] / "field_inputs" / "responses").iterdir())
PROGRAM = Path(__file__).parent / "stored" / "format-1" / "program.npz"
TOKENS = [
    *"\n\t\r\0 ,;|\"'#!%:=()[]{}&*<>-+.°µ²٣\ufeff\u2028\x85",
    *[
        "nan",
        "1e999",
        "1e-320",
        "1e300",
        "0",
        "-1",
        "1,500",
        "9" * 400,
        "dB",
        "[s]",
        "Hz",
        "<<: ",
        "- ",
        "? ",
    ],
    *[
        "Record Length",
        "Start,Increment",
        "t0=",
        "[Number of Ports] 3\n",
        "# ",
        "---\n",
        "1/",
        "^-4",
        "2*pi*",
    ],
]
NUMBER = re.compile(rb"\d+\.?\d*(?:[eE][-+]?\d+)?")


def damaged(content, dice):
    for _ in range(dice.choice([1, 1, 2, 5])):
        lines = content.split(b"\n")
        # Half of the damage goes to the top, where a file says what it is.
        at = dice.randrange(min(len(content), dice.choice([300, 10**9])) + 1)
        token, line = dice.choice(TOKENS).encode(), content.count(b"\n", 0, at)
        content = dice.choice(
            [
                content[:at] + token + content[at:],
                content[:at] + token + content[at + dice.randrange(12) :],
                content[:at] + dice.randbytes(1) + content[at + 1 :],
                content[:at] + NUMBER.sub(dice.choice([b"0", b"1e300", b"1e-300", b"1e9"]), content[at:], 1),
                content[:at],
                content.replace(content[at : at + 1] or b",", token[:20]),
                b"\n".join(lines[:line] + lines[line + 1 :]),
                b"\n".join(lines[: line + 1] + lines[line:]),
            ]
        )
    return content


def outcomes(read, contents, path):
    """How many were read, and how many refused with a message that names a file."""
    accepted = refused = 0
    for content in contents:
        path.write_bytes(content)
        try:
            read(path)
            accepted += 1
        except InputError as error:
            assert str(path.parent) in str(error)
            refused += 1
    return accepted, refused


@pytest.mark.parametrize("name", EXAMPLE_FILES)
def test_yaml(tmp_path, name):
    for element in EXAMPLE_FILES:
        (tmp_path / element).write_bytes((QUARTER_TURN / element).read_bytes())
    dice, content = random.Random(name), (QUARTER_TURN / name).read_bytes()
    contents = (damaged(content, dice) for _ in range(100 * ROUNDS))
    assert all(outcomes(lambda _: load_experiment(tmp_path / "experiment.yaml"), contents, tmp_path / name))


@pytest.mark.parametrize("source", RESPONSES, ids=lambda path: path.name)
def test_tables_and_responses(tmp_path, source):
    sweep = any(word in source.name for word in ("bode", "phase", "-ac", "s2p"))
    column = {"tektronix-mso.csv": "CH2", "ltspice-transient.txt": "out"}.get(source.name)
    kind = "frequency_response" if sweep else "step_response"
    entry = MeasuredEntry(kind=kind, file=source.name, **({"column": column} if column else {}))

    def read(path):
        with suppress(InputError):
            table = read_table(path)
            assert np.isfinite(table.numbers()).all() and table.names
        first, *others = read_recording(path, entry).output[:2]
        assert all(len(element) == len(first) for element in others)

    dice, content = random.Random(source.name), b"\n".join(source.read_bytes().split(b"\n")[:25])
    assert all(outcomes(read, (damaged(content, dice) for _ in range(60 * ROUNDS)), tmp_path / source.name))


def test_quantities():
    dice, read = random.Random(0), 0
    for _ in range(1500 * ROUNDS):
        kind = dice.choice(list(KINDS))
        with suppress(InputError):
            text = damaged(KINDS[kind].example.encode(), dice).decode(errors="replace")
            assert math.isfinite(parse_quantity(text, kind))
            read += 1
    assert 0 < read < 1500 * ROUNDS


def test_a_damaged_program_is_refused_or_whole(tmp_path):
    dice, content, whole = random.Random(0), PROGRAM.read_bytes(), waveforms.load_program(PROGRAM)
    headers = [found.start() for found in re.finditer(rb"PK[\x01\x03\x05]|NUMPY", content)]

    def flipped():
        at = dice.choice(headers) + dice.randrange(70)
        return content[:at] + dice.randbytes(1) + content[at + 1 :]

    def read(path):
        program = waveforms.load_program(path)
        assert program.summary == whole.summary
        for name in ("volts", "design_time", "design_curvature"):
            np.testing.assert_array_equal(getattr(program, name), getattr(whole, name))

    assert all(outcomes(read, (flipped() for _ in range(120 * ROUNDS)), tmp_path / "program.npz"))


def test_a_program_with_a_wrong_array_is_refused(tmp_path):
    with np.load(PROGRAM) as saved:
        arrays = dict(saved)

    def with_one(name, value):
        np.savez(stream := io.BytesIO(), **arrays | {name: value})
        return stream.getvalue()

    wrong = (np.array(np.nan), np.bytes_("[]"), np.zeros((2, 7)), np.array([{}]))
    contents = [with_one(name, value) for name in sorted(arrays) for value in wrong]
    assert outcomes(waveforms.load_program, contents, tmp_path / "program.npz") == (0, len(contents))
