"""A program as one NumPy .npz archive: plain arrays and JSON text, with nothing pickled."""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from hardware.drivers import check_playlist
from hardware.drivers.validation import check_form
from hardware.errors import UnplayableError
from hardware.playlist import Levels, Playlist
from waveforms.errors import InputError
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.outputs.record import Record
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.limits import MAX_CELLS
from waveforms.files.text.writing import atomic_write
from waveforms.model.repetition import PLAYS_ONCE, same_arrangement

FORMAT = 1
_LEVELS = ("step", "offset", "lowest", "highest")
_MAX_BYTES = 32 * MAX_CELLS


def write_program(record: Record, playlist: Playlist, path: PathLike) -> None:
    arrays: dict[str, Any] = {
        "format": FORMAT,
        "sample_rate": playlist.sample_rate,
        "channels": [str(channel) for channel in playlist.channels],
        "codes": np.concatenate(playlist.parts),
        "volts": record.volts,
        "part_starts": np.cumsum([0, *map(len, playlist.parts[:-1])]),
        "repeats": playlist.repeats,
        **{name: [getattr(levels, name) for levels in playlist.levels] for name in _LEVELS},
        "design_time": record.design_time,
        "design_curvature": record.design_curvature,
        "experiment": np.bytes_(json.dumps(record.experiment.document)),
        "summary": np.bytes_(json.dumps(record.summary)),
    }
    with atomic_write(path, binary=True) as stream:
        np.savez(stream, **arrays)


def is_saved_program(path: Path) -> bool:
    """By its name or its content. One that is damaged is left for `read_program` to describe."""
    return path.suffix.lower() == ".npz" or (path.is_file() and zipfile.is_zipfile(path))


def read_program(path: PathLike) -> tuple[Record, Playlist]:
    name = os.fspath(path)
    try:
        stream = Path(name).open("rb")  # noqa: SIM115 (its failure has a message of its own)
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{name}: cannot read this file ({cause}). Check the path.") from None
    try:
        with stream:
            arrays = _arrays(stream)
        if (found := int(arrays["format"])) != FORMAT:
            raise InputError(
                f"it has format {found}, and this version reads format {FORMAT}. Upgrade trapwave."
            )
        return _program(arrays, name)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except Exception as error:  # zipfile, NumPy and json answer damage with errors of many unrelated types
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{name}: this is not a whole saved program ({cause}). Use a file from `Program.save`, or "
            "build it again."
        ) from None


def _arrays(stream: IO[bytes]) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(stream) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > _MAX_BYTES:
            raise ValueError("it is larger than any program")
        # NumPy stops where an array's header says, and so may never reach the checksum.
        if damaged := archive.testzip():
            raise ValueError(f"{damaged} is damaged")
    stream.seek(0)
    with np.load(stream, allow_pickle=False) as arrays:
        return dict(arrays)


def _program(arrays: Mapping[str, np.ndarray], name: str) -> tuple[Record, Playlist]:
    summary = json.loads(arrays["summary"].item())
    experiment = load_experiment(json.loads(arrays["experiment"].item()), to_build=False)
    experiment = replace(experiment, hashes=summary["inputs"], origin=name)
    rig, cuts = experiment.rig, arrays["part_starts"][1:]
    if arrays["channels"].tolist() != [str(channel) for channel in rig.channels]:
        raise ValueError("its channels are not those of its rig")
    if arrays["repeats"].dtype != bool:
        raise ValueError("it does not say whether it repeats")
    levels = tuple(
        Levels(*values) for values in zip(*(arrays[field].tolist() for field in _LEVELS), strict=True)
    )
    parts = tuple(np.split(arrays["codes"], cuts))
    playlist = Playlist(float(arrays["sample_rate"]), rig.channels, levels, parts, bool(arrays["repeats"]))
    check_form(rig, playlist)
    try:
        check_playlist(rig, playlist)
    except UnplayableError as error:
        # The release that saved it may have known less of the instrument. It opens, but no upload takes it.
        summary["warnings"].append(f"it should not be played. {error}")
    ends = [summary.get(f"{end}_positions_um") for end in ("start", "end")]
    if playlist.repeats and all(ends) and not same_arrangement(experiment.ions, *ends):
        # An earlier release armed such a program for a second shot, which it had not scored.
        playlist = replace(playlist, repeats=False)
        summary |= {"repeats": False, "warnings": [*summary["warnings"], PLAYS_ONCE]}
    volts = tuple(np.split(arrays["volts"], cuts))
    for index, part_volts in enumerate(volts):
        if not (np.abs(part_volts - playlist.volts(index)) <= [channel.step / 2 for channel in levels]).all():
            raise ValueError("its codes and its volts differ")
    time, curvature = arrays["design_time"], arrays["design_curvature"]
    if (
        time.ndim != 1
        or curvature.shape != (len(time), 2, 2)
        or not np.isfinite(time.sum() + curvature.sum())
    ):
        raise ValueError("its design is not a curvature at each time")
    return Record(experiment, summary, time, curvature, volts), playlist
