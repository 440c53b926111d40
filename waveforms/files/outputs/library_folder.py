"""A library's folder: library.json lists the moves, and each is a saved program beside it."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from hardware.playlist import NamedMove, Playlist, fingerprint
from waveforms.errors import InputError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.inputs.library_moves import Way
from waveforms.files.outputs.exports import require_no_input
from waveforms.files.outputs.named_moves import NAMED_FILES, write_named_moves
from waveforms.files.outputs.record import Record
from waveforms.files.outputs.saved_program import read_program, write_program
from waveforms.files.text.writing import atomic_write, staged_directory

FORMAT = 1
INDEX, _SUMMARY = "library.json", "library-summary.json"
_MOVE = re.compile(r"move-\d+\.npz")

Records = Mapping[Way, tuple[Record, Playlist]]


def write_library(
    experiment: Experiment,
    records: Records,
    moves: Sequence[NamedMove],
    summary: Mapping[str, Any],
    folder: Path,
) -> None:
    names = [f"move-{number}.npz" for number in range(1, len(records) + 1)]
    stale = [*NAMED_FILES, *(path.name for path in folder.glob("move-*.npz") if _MOVE.fullmatch(path.name))]
    require_no_input(experiment, folder, [INDEX, _SUMMARY, *stale])
    index = {
        "format": FORMAT,
        "moves": [
            {"from": way[0], "to": way[1], "file": name, "fingerprint": fingerprint(playlist)}
            for name, (way, (_, playlist)) in zip(names, records.items(), strict=True)
        ],
        "inputs": dict(experiment.hashes),
        "experiment": experiment.document,
    }
    with staged_directory(folder, stale=stale) as staged:
        for name, (record, playlist) in zip(names, records.values(), strict=True):
            write_program(record, playlist, staged / name)
        for name, content in ((INDEX, index), (_SUMMARY, summary)):
            with atomic_write(staged / name) as stream:
                stream.write(json.dumps(content, indent=2, allow_nan=False) + "\n")
        write_named_moves(experiment, next(iter(records.values()))[1], moves, staged)


def read_library(folder: Path) -> tuple[Experiment, Records]:
    path, again = folder / INDEX, "Use a folder from `trapwave library`, or build it again."
    try:
        index = json.loads(path.read_text(encoding="utf-8-sig"))
        if index["format"] != FORMAT:
            raise InputError(
                f"it has format {index['format']}, and this version reads format {FORMAT}. Upgrade trapwave."
            )
        experiment = replace(
            load_experiment(index["experiment"], to_build=False),
            hashes=dict(index["inputs"]),
            origin=str(folder),
        )
        listed = {(move["from"], move["to"]): (move["file"], move["fingerprint"]) for move in index["moves"]}
        if not listed or not all(
            _MOVE.fullmatch(name) and set(way) <= set(experiment.layouts) for way, (name, _) in listed.items()
        ):
            raise ValueError("its list of moves is damaged")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read this file ({error.strerror}). {again}") from None
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(f"{path}: this is not a whole library ({cause}). {again}") from None
    records = {way: read_program(folder / name) for way, (name, _) in listed.items()}
    codes: dict[str, np.ndarray] = {}
    for (way, (name, known_as)), (_, playlist) in zip(listed.items(), records.values(), strict=True):
        ends = zip(way, playlist.parts[0][[0, -1]], strict=True)
        if fingerprint(playlist) != known_as or not all(
            np.array_equal(codes.setdefault(layout, end), end) for layout, end in ends
        ):
            raise InputError(f"{folder / name}: this is not the move that {INDEX} lists. {again}")
    return experiment, records
