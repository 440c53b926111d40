"""The source of an ARTIQ module that records moves for DMA on Sinara DACs, and plays them by name.

All that the user has named goes in as escaped literals, and never into code or comments.
"""

from __future__ import annotations

import base64
import textwrap
import zlib
from collections.abc import Sequence
from importlib.resources import files

import numpy as np

from hardware.drivers import get_model
from hardware.drivers.fastino import Fastino
from hardware.drivers.sinara import SPACING, SinaraDac, artiq_version
from hardware.drivers.validation import units_in_use
from hardware.drivers.zotino import BUSY, WRITE
from hardware.playlist import NamedMove
from hardware.rig import Instrument, Rig


def has_sinara(rig: Rig) -> bool:
    return bool(_boards(rig))


def artiq_module(rig: Rig, moves: Sequence[NamedMove]) -> str:
    """For the rig's Sinara boards, whose names must be those of the device database."""
    boards = _boards(rig)
    layouts = list(dict.fromkeys(name for move in moves for name in (move.start, move.end)))
    fastinos = [board for board in boards if isinstance(get_model(board.model), Fastino)]
    zotinos = [board for board in boards if board not in fastinos]
    numbers = {
        board.name: [number - 1 for name, number in rig.channels if name == board.name] for board in boards
    }
    columns = [
        rig.channels.index((board.name, number + 1))
        for board in fastinos + zotinos
        for number in numbers[board.name]
    ]
    words = (np.concatenate([move.codes for move in moves])[:, columns] + 0x8000).astype("<u2")
    packed = textwrap.wrap(base64.b64encode(zlib.compress(words.tobytes())).decode(), 100)
    constants = {
        "LAYOUTS": layouts,
        "MOVES": [
            (move.name, layouts.index(move.start), layouts.index(move.end), len(move.codes)) for move in moves
        ],
        "FASTINOS": [
            (board.name, numbers[board.name], int(board.options.get("log2_width", 0))) for board in fastinos
        ],
        "ZOTINOS": [(board.name, numbers[board.name]) for board in zotinos],
        "INTERPOLATION": max((int(board.options.get("interpolation", 1)) for board in fastinos), default=1),
        "PERIOD": round(1e9 / rig.sample_rate),
        "SPACING": round(1e9 * SPACING),
        "ZOTINO_WRITE": round(1e9 * WRITE),
        "ZOTINO_BUSY": round(1e9 * BUSY),
        "ARTIQ_VERSION": artiq_version(boards[0]),
    }
    lines = [f"{name} = {value!a}" for name, value in constants.items()]
    lines += ["WORDS = (", *(f'    "{line}"' for line in packed), ")"]
    # ARTIQ cannot compile a loop over an empty list, so the lines for boards that the rig lacks are left out.
    absent = {
        "  # fastino": not fastinos,
        "  # zotino": not zotinos,
        "  # interpolated": constants["INTERPOLATION"] == 1,
    }
    source = []
    for line in files(__name__).joinpath("module.py.txt").read_text(encoding="utf-8").splitlines():
        mark = next((mark for mark in absent if line.endswith(mark)), "")
        if not absent.get(mark):
            source += lines if line == "# constants" else [line.removesuffix(mark)]
    return "\n".join(source) + "\n"


def _boards(rig: Rig) -> list[Instrument]:
    return [unit for unit in units_in_use(rig) if isinstance(get_model(unit.model), SinaraDac)]
