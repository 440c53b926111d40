"""Moves by name, for control systems: a voltage table with Sandia's shuttling graph, and an ARTIQ module."""

from __future__ import annotations

import csv
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from hardware.artiq import artiq_module, has_sinara
from hardware.playlist import NamedMove, Playlist
from waveforms.experiment import Experiment
from waveforms.files.inputs.wiring import all_electrodes
from waveforms.files.text.encodings import spreadsheet_safe
from waveforms.files.text.writing import atomic_write

TABLE, GRAPH, ARTIQ = NAMED_FILES = ("voltages.txt", "voltages_shuttling.xml", "trapwave_moves.py")

# Sandia's controller holds a row for the first time, in s, and for the second more for each idle count.
_SHORTEST_ROW, _IDLE = 2.06e-6, 20e-9


def write_named_moves(
    experiment: Experiment, playlist: Playlist, moves: Sequence[NamedMove], folder: Path
) -> None:
    """The `playlist` has the levels of their codes."""
    volts = replace(playlist, parts=(np.concatenate([move.codes for move in moves]),)).volts(0)
    _write_table(
        folder / TABLE, *all_electrodes(experiment, experiment.rig.line_inputs(volts)), playlist.sample_rate
    )
    _write_graph(folder / GRAPH, moves, playlist.sample_rate)
    if has_sinara(experiment.rig):
        with atomic_write(folder / ARTIQ) as stream:
            stream.write(artiq_module(experiment.rig, moves))


def _write_table(path: Path, electrodes: Sequence[str], volts: np.ndarray, sample_rate: float) -> None:
    with atomic_write(path) as stream:
        stream.write(f"sample_rate={sample_rate!r}\n")
        writer = csv.writer(stream, delimiter="\t", lineterminator="\n")
        writer.writerow(map(spreadsheet_safe, electrodes))
        np.savetxt(stream, volts + 0.0, "%.9f", "\t")


def _write_graph(path: Path, moves: Sequence[NamedMove], sample_rate: float) -> None:
    """An edge for each move, with its first and its last row counted from 0."""
    root = ElementTree.Element("VoltageAdjust")
    graph, idle = (
        ElementTree.SubElement(root, "ShuttlingGraph"),
        max(round((1 / sample_rate - _SHORTEST_ROW) / _IDLE), 0),
    )
    if abs((period := _SHORTEST_ROW + idle * _IDLE) * sample_rate - 1) > 1e-6:
        graph.append(
            ElementTree.Comment(
                f" These edges hold a row for {period * 1e6:.4g} us, and the waveforms were made for "
                f"{1e6 / sample_rate:.4g} us. Their figures hold only at that period. "
            )
        )
    first = 0
    for move in moves:
        names = {
            key: "".join(filter(str.isprintable, name))
            for key, name in (("startName", move.start), ("stopName", move.end))
        }
        numbers = {"startLine": first, "stopLine": first + len(move.codes) - 1, "steps": 1, "idleCount": idle}
        numbers |= dict.fromkeys(("direction", "wait", "startLength", "stopLength"), 0)
        attributes = (
            names | {key: str(value) for key, value in numbers.items()} | {"_startType": "", "_stopType": ""}
        )
        ElementTree.SubElement(graph, "ShuttleEdge", attributes)
        first += len(move.codes)
    ElementTree.indent(root)
    with atomic_write(path, binary=True) as stream:
        ElementTree.ElementTree(root).write(stream, encoding="utf-8", xml_declaration=True)
