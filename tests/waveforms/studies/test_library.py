"""Moves that play in any order, and shims for the day's stray field."""

import json
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import waveforms
from benchmarks.library import on_rigs
from benchmarks.long_chip import move, on_long_chip, well

STORED = Path(__file__).parents[1] / "files" / "stored" / "library-1"
LAYOUTS = {"load": [well([1], -70, 1)], "store": [well([1], 0, 1)], '=gate "<1>"': [well([1], 70, 1)]}
LOAD, STORE, GATE = LAYOUTS
FIELD = np.array([30.0, -28.0, 28.6])
FIELDS = [{"field": [f"{component} V/m" for component in FIELD]}]


def experiment(last="20 us"):
    """On generators whose DAC levels follow the waveform's span."""
    moves = [{"from": LOAD, "to": STORE, "duration": "20 us"}, {"from": STORE, "to": GATE, "duration": last}]
    content = on_long_chip(1, pairs=5, layouts=LAYOUTS, moves=moves)
    units = {f"awg{k}": {"model": "keysight-33622a", "load": "high-z"} for k in range(6)}
    lines = enumerate(content["rig"]["lines"].items())
    wired = {name: line | {"channel": f"awg{k // 2}.{k % 2 + 1}"} for k, (name, line) in lines}
    return content | {"rig": content["rig"] | {"instruments": units, "lines": wired}}


@pytest.fixture(scope="module")
def library():
    with ThreadPoolExecutor(1) as executor:
        return waveforms.build_library(experiment(), executor=executor)


def assert_moves_meet(library):
    assert len({program.playlist.levels for program in library.moves.values()}) == 1
    ends = {}
    for way, program in library.moves.items():
        for name, codes in zip(way, program.playlist.parts[0][[0, -1]], strict=True):
            assert np.array_equal(ends.setdefault(name, codes), codes)


def test_a_sequence_takes_its_route_quietly_and_plays_on_the_simulators(library):
    assert_moves_meet(library)
    program = library.sequence([LOAD, GATE, "wait", LOAD])
    assert [trigger["route"] for trigger in program.summary["triggers"]] == [
        [LOAD, STORE, GATE],
        [GATE, STORE, LOAD],
    ]
    assert on_rigs(library.sequence([LOAD, GATE]), 0 * FIELD, 2)[0] < 0.01
    with waveforms.connect(program.rig, simulate=True) as rig:
        rig.load(program)
        rig.arm()
        for volts in (*program.parts, program.parts[0]):
            rig.trigger()
            assert np.abs(rig.played().volts[: len(volts)] - volts).max() < 1e-6


@pytest.mark.parametrize(
    ("order", "message"), [([LOAD, "stor"], "store"), ([LOAD], "Nothing moves"), (LOAD, "a list")]
)
def test_a_sequence_that_cannot_be_played_says_why(library, order, message):
    with pytest.raises(waveforms.InputError, match=message):
        library.sequence(order)


def test_a_saved_library_is_whole_and_only_changed_moves_are_built_again(library, tmp_path):
    library.export(tmp_path)
    loaded = waveforms.load_library(tmp_path)
    assert all(
        np.array_equal(loaded.moves[way].volts, program.volts) for way, program in library.moves.items()
    )
    edited = waveforms.build_library(experiment("24 us"), reuse=tmp_path)
    assert set(edited.built) == {(STORE, GATE), (GATE, STORE)}
    assert_moves_meet(edited)


def test_the_graph_finds_each_move_in_the_table_and_check_scores_it(library, tmp_path):
    library.export(tmp_path)
    lines = (tmp_path / "voltages.txt").read_text(encoding="utf-8").splitlines()
    edges = list(ElementTree.parse(tmp_path / "voltages_shuttling.xml").iter("ShuttleEdge"))
    assert [(edge.get("startName"), edge.get("stopName")) for edge in edges] == list(library.moves)
    rows = lines[2:][int(edges[2].get("startLine")) : int(edges[2].get("stopLine")) + 1]
    (tmp_path / "one.txt").write_text("\n".join(lines[:2] + rows), encoding="utf-8")
    program = list(library.moves.values())[2]
    assert np.allclose(np.loadtxt(rows)[: len(program.volts)], program.volts, rtol=0, atol=1e-9)
    assert waveforms.check(program.experiment, tmp_path / "one.txt")["total_error"] < 1e-3


def test_shims_cancel_a_new_field_and_the_moves_still_meet(library):
    shimmed = library.shimmed(FIELDS)
    assert_moves_meet(shimmed)
    assert on_rigs(library.sequence([LOAD, GATE]), FIELD, 1)[1] > 1
    quanta, micrometres = on_rigs(shimmed.sequence([LOAD, GATE]), FIELD, 2)
    assert quanta < 0.01
    assert micrometres < 0.1


def test_shims_replace_earlier_ones_and_never_pass_a_limit(library):
    program = library.moves[LOAD, STORE]
    assert on_rigs(program.shimmed(FIELDS).rebuild(), FIELD, 1)[1] < 0.1
    assert on_rigs(program.shimmed(FIELDS).shimmed([]), 0 * FIELD, 1)[1] < 0.01
    with pytest.raises(waveforms.RefusedError, match="with the field in the calibration"):
        program.shimmed({"field": ["0 V/m", "50000 V/m", "0 V/m"]})
    with pytest.raises(waveforms.InputError, match="split or a merge"):
        program.shimmed(bias="1 V/m")


def test_a_scan_of_shims_is_one_upload(library):
    program = library.moves[LOAD, STORE]
    points = [program.shimmed({"field": [f"{field} V/m", "0 V/m", "0 V/m"]}) for field in (-10, 10)]
    joined = waveforms.join(points)
    assert joined.playlist.repeats
    for point, volts in zip(points, joined.parts[::2], strict=True):
        assert np.abs(volts[: len(point.volts)] - point.volts).max() < 0.005


def test_join_chains_programs_that_start_where_the_last_one_ends():
    content = {key: value for key, value in experiment().items() if key != "moves"}
    ways = (LOAD, STORE), (STORE, GATE)
    joined = waveforms.join([waveforms.build(content | {"protocol": [move(*way, 20)]}) for way in ways])
    assert [trigger["plays"] for trigger in joined.summary["triggers"]] == ["program", "program"]
    assert np.array_equal(joined.parts[0][-1], joined.parts[1][0])
    assert waveforms.check(joined.experiment, joined.volts)["total_error"] < 1e-3


def test_the_stored_library_of_format_1_is_shimmed_and_played_from_the_command_line(trapwave, tmp_path):
    library = waveforms.load_library(STORED)
    assert list(library.moves) == [("load", "gate"), ("gate", "load")]
    assert on_rigs(library.moves["load", "gate"], 0 * FIELD, 1)[0] < 0.01
    options = "--field", "30,-28,28.6", "--sequence", "load,gate", "--no-report", "--json"
    result = trapwave("shim", STORED, "--out", tmp_path, *options)
    assert json.loads(result.stdout)["status"] == "ok"
    assert on_rigs(waveforms.load_program(tmp_path / "sequence" / "program.npz"), FIELD, 1)[1] < 0.1
