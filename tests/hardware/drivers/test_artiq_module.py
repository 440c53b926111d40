"""The generated module, run on a stand-in for ARTIQ."""

import sys

import numpy as np
import pytest

from hardware.artiq import artiq_module
from hardware.drivers import get_model, validate_rig
from hardware.playlist import NamedMove
from tests.hardware.drivers.artiq_stand_in import FRAME, Core, Fastino, Zotino

CHANNELS = (1, 2, 7, 32)
USED = np.array(CHANNELS) - 1
HOSTILE = 'gate"""\n\'); raise SystemExit  # fastino µ{0}\\'
CODES = np.random.default_rng(0).integers(-32768, 32768, (9, 8), np.int32)
CODES[-1] = CODES[0]
MOVES = [NamedMove("out", "load", HOSTILE, CODES[:6]), NamedMove(HOSTILE, HOSTILE, "load", CODES[5:])]
PLAYED = np.concatenate([move.codes for move in MOVES]) + 0x8000


@pytest.fixture
def run(monkeypatch):
    def module(rig, board):
        validate_rig(rig)
        core, names = Core(), {}
        boards = {unit.name: board(core) for unit in rig.instruments}
        monkeypatch.setitem(sys.modules, "artiq.experiment", core.language(boards))
        exec(artiq_module(rig, MOVES), names)
        moves = names["Moves"](None)
        moves.record()
        return moves, core, list(boards.values())

    return module


def fastinos(lab, frames, **options):
    return lab.rig("sinara-fastino", rate=1e9 / (frames * FRAME), channels=CHANNELS, units=2, options=options)


@pytest.mark.parametrize("log2_width", range(6))
def test_fastinos_play_whole_rows_and_leave_other_channels(lab, run, log2_width):
    moves, _, boards = run(fastinos(lab, 4, log2_width=log2_width), lambda core: Fastino(core, log2_width))
    moves.resume("load")
    moves.play("out"), moves.play(HOSTILE)
    for board, rows in zip(boards, np.hsplit(PLAYED, 2), strict=True):
        for phase in range(4, FRAME, 8):
            words = np.array(list(board.frames(phase)))
            assert (np.delete(words, USED, axis=1) == 1234).all()
            moving = words[(words != 1234).any(axis=1)][:, USED]
            # The row where the moves meet stays for the few events between them too.
            frames = np.full(len(rows), 4)
            frames[5] += np.array_equal(moving[28], rows[5])
            meant = np.repeat(rows, frames, axis=0)
            assert np.array_equal(moving[: len(meant)], meant)
            assert (moving[len(meant) :] == meant[-1]).all()


def test_zotinos_load_whole_rows_together_once_they_are_free(lab, run):
    rig = lab.rig("sinara-zotino", rate=125e3, channels=CHANNELS, units=2)
    moves, _, boards = run(rig, Zotino)
    moves.start("load")
    moves.play("out"), moves.play(HOSTILE)
    (times, first), (others, second) = (zip(*board.loads(), strict=True) for board in boards)
    assert times == others
    assert (np.diff(times[1:]) == 8000).all()
    assert np.array_equal(
        np.hstack([np.array(first)[:, USED], np.array(second)[:, USED]]), [PLAYED[0], *PLAYED]
    )


def test_interpolated_rows_go_out_halfway_between_two_inputs(lab, run):
    moves, core, (board, _) = run(fastinos(lab, 8, interpolation=8), lambda core: Fastino(core, 0))
    moves.resume("load")
    for name in ("out", HOSTILE):
        core.now += 1234
        moves.play(name)
    assert [data for _, kind, data in board.events if kind == "rate"] == [(8,)]
    begun = next(time for time, kind, _ in board.events if kind == "interpolate")
    assert {(time - begun) % (8 * FRAME) for time, kind, _ in board.events if kind == "update"} == {4 * FRAME}


def test_the_interpolator_is_a_cubic_b_spline(lab):
    unit, codes = fastinos(lab, 8, interpolation=8).instruments[0], np.pad(CODES[:, 0] // 2, 4, "edge")
    spline = np.repeat(codes - codes[0], 8).astype(float)
    for _ in range(3):
        spline = np.convolve(spline, np.ones(8) / 8)[: len(spline)]
    assert np.abs(get_model(unit.model).interpolated(unit, codes) - codes[0] - spline).max() <= 1


def test_a_move_from_elsewhere_is_refused_before_anything_is_sent(lab, run):
    moves, _, boards = run(fastinos(lab, 4), lambda core: Fastino(core, 0))
    with pytest.raises(ValueError, match="not known where"):
        moves.play("out")
    moves.resume(HOSTILE)
    with pytest.raises(ValueError, match="starts in 'load', but the ions are in 'gate"):
        moves.play("out")
    with pytest.raises(ValueError, match="There is no 'in'"):
        moves.play("in")
    assert not any(board.events for board in boards)


def test_gateware_of_another_width_is_refused(lab, run):
    with pytest.raises(ValueError, match="log2_width"):
        run(fastinos(lab, 4), lambda core: Fastino(core, 2))
