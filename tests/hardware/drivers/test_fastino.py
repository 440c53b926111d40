"""What a Fastino is refused, and the manual's ARTIQ recipe on a model of its gateware."""

import json
import re
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from hardware import Levels, UnplayableError
from hardware.drivers import check_playlist, get_model, rig_warnings, validate_rig

FRAME = 392
MANUAL = Path(__file__).parents[3] / "docs" / "outputs.md"


def fastino(lab, frames, channels, units=1, **options):
    rate = 1e9 / (frames * FRAME)
    return lab.rig("sinara-fastino", rate=rate, channels=channels, units=units, options=options)


def test_its_codes_are_artiqs_words(lab):
    rig = fastino(lab, 1, (32,))
    validate_rig(rig)
    levels = get_model("sinara-fastino").levels(rig.instruments[0], -10.0, 1.0)
    assert levels == Levels(20 / 2**16, 0.0, -32768, 32767)
    assert (levels.codes([-10, 0, 5]) + 0x8000).tolist() == [0, 0x8000, 0xC000]
    with pytest.raises(UnplayableError, match="cannot span"):
        get_model("sinara-fastino").levels(rig.instruments[0], 0.0, 10.0)


@pytest.mark.parametrize(
    "rig",
    [(4, range(1, 9), 1, {}), (2, range(1, 33), 1, {"log2_width": 3}), (4, range(1, 5), 2, {})],
    ids=["196 ns an event", "wide events", "two boards on one core"],
)
def test_a_part_that_would_underflow_is_refused_with_a_rate_that_works(lab, rig):
    rig = fastino(lab, *rig[:3], **rig[3])
    check_playlist(rig, lab.playlist(rig, (12, 12)))
    with pytest.raises(UnplayableError, match="underflow") as refusal:
        check_playlist(rig, lab.playlist(rig, (2000,)))
    mended = replace(rig, sample_rate=1e3 * float(re.search(r"rate of (\S+) kS/s", str(refusal.value))[1]))
    validate_rig(mended)
    check_playlist(mended, lab.playlist(mended, (100_000,)))
    assert "underflow" not in " ".join(rig_warnings(mended))


def test_an_underflow_that_is_only_inferred_gets_a_warning(lab):
    rig = fastino(lab, 2, range(1, 33), log2_width=5)
    check_playlist(rig, lab.playlist(rig, (2000,)))
    assert "underflow" in rig_warnings(rig)[0]


def test_a_faster_core_is_stated_and_still_needs_a_frame_between_rows(lab):
    assert "underflow" in rig_warnings(fastino(lab, 2, range(1, 9)))[0]
    rig = fastino(lab, 2, range(1, 9), event_time=65e-9)
    check_playlist(rig, lab.playlist(rig, (100_000,)))
    rig = fastino(lab, 1, (1, 2), event_time=65e-9)
    with pytest.raises(UnplayableError, match=r"mix two rows.* 1275\.510204 kS/s"):
        check_playlist(rig, lab.playlist(rig))


class Gateware:
    """A write stages a whole group. At each frame's edge, the enabled channels take what is staged."""

    t_frame = FRAME

    def __init__(self, clock, log2_width):
        self.clock, self.width, self.events = clock, 1 << log2_width, []

    def send(self, kind, *data):
        assert not self.events or self.clock.now >= self.events[-1][0] + 8, "a collision"
        self.events.append((self.clock.now, kind, data))

    def set_dac_mu(self, dac, word):
        self.send("write", dac, [word])

    def set_group_mu(self, dac, pairs):
        assert self.width > 1
        assert dac % self.width == 0
        self.send("write", dac, [int(pair) >> shift for pair in pairs for shift in (0, 16)])

    def set_hold(self, mask):
        self.send("hold", int(mask))

    def update(self, mask):
        self.send("update", int(mask))

    def frames(self, phase):
        """The words (frames, 32) at the outputs, which begin at word 1234."""
        staged, out, hold, enabled, events = [0] * 32, [1234] * 32, 0, 0, list(self.events)
        for edge in range(phase, int(self.clock.now) + 2 * FRAME, FRAME):
            while events and events[0][0] < edge:
                _, kind, (first, *words) = events.pop(0)
                if kind == "write" and first % self.width == 0:
                    staged[first : first + self.width] = [*words[0], *[0] * 32][: self.width]
                    enabled |= (2**self.width - 1 << first) & ~hold
                hold, enabled = first if kind == "hold" else hold, first if kind == "update" else enabled
            out = [int(staged[k]) & 0xFFFF if enabled >> k & 1 else out[k] for k in range(32)]
            enabled = 0
            yield out


@pytest.mark.parametrize("log2_width", range(6))
def test_the_recipe_plays_whole_rows_on_each_board_and_leaves_other_channels(
    log2_width, tmp_path, monkeypatch
):
    channels = {"fastino0": [1, 2, 7, 32], "dac": [1], "fastino1": [2, 17]}
    names = [f"{unit}.{number}" for unit, numbers in channels.items() for number in numbers]
    models = {unit: {"model": "generic" if unit == "dac" else "sinara-fastino"} for unit in channels}
    codes, frames = np.random.default_rng(0).integers(-32768, 32768, (9, len(names)), np.int32), 2
    monkeypatch.chdir(tmp_path)
    Path("out").mkdir()
    experiment = np.bytes_(json.dumps({"rig": {"instruments": models}}))
    rate = 1e9 / FRAME / frames
    np.savez(
        "out/program",
        codes=codes,
        part_starts=[0, 6],
        channels=names,
        sample_rate=rate,
        experiment=experiment,
    )

    clock = SimpleNamespace(now=FRAME)
    boards = {name: Gateware(clock, log2_width) for name in ("fastino0", "fastino1")}
    idle = SimpleNamespace(
        **dict.fromkeys(("reset", "break_realtime", "get_handle", "playback_handle"), lambda *_: 0)
    )
    idle.record = nullcontext

    class EnvExperiment:
        get_device = staticmethod(boards.get)

        def setattr_device(self, name):
            setattr(self, name, idle)

    def delay_mu(time):
        clock.now += int(time)

    artiq = SimpleNamespace(EnvExperiment=EnvExperiment, kernel=lambda f: f, delay_mu=delay_mu)
    monkeypatch.setitem(sys.modules, "artiq.experiment", artiq)
    recipe = {}
    exec(
        re.search(r"Fastino -->\n```python\n(.*?)```", MANUAL.read_text(encoding="utf-8"), re.DOTALL)[1],
        recipe,
    )
    played = recipe["Play"]()
    played.build(), played.prepare(), played.record()

    for name, board in boards.items():
        used = np.array(channels[name]) - 1
        meant = np.repeat(codes[:6, [names.index(f"{name}.{k + 1}") for k in used]] + 0x8000, frames, axis=0)
        for phase in range(4, FRAME, 8):
            words = np.array(list(board.frames(phase)))
            assert (np.delete(words, used, axis=1) == 1234).all()
            moving = words[(words != 1234).any(axis=1)][:, used]
            assert np.array_equal(moving[: len(meant)], meant)
            assert (moving[len(meant) :] == meant[-1]).all()
