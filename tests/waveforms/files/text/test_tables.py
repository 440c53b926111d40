from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from waveforms.errors import InputError
from waveforms.files.inputs.awg_csv import read_awg_csv
from waveforms.files.inputs.rig_file import load_rig
from waveforms.files.text import tables
from waveforms.files.text.csv_writer import write_csv
from waveforms.files.text.tables import read_table

NUMBERS = arrays(
    float,
    st.tuples(st.integers(1, 6), st.integers(2, 5)),
    elements=st.floats(allow_nan=False, allow_infinity=False),
)
VALUES = [[0, 1.5], [0.25, -1234.5]]


@pytest.fixture(scope="module")
def scratch(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.csv"


@pytest.mark.parametrize(
    "text",
    [
        "t [µs],e1 [V]\n0,1.5\n0.25,-1234.5",
        "t (µs), e1 (V),\r\n\r\n0, 1.5,\r\n,,\r\n0.25, −1234.5,\r\n",
        "sep=;\nt [µs];e1 [V]\n0;1,5\n0,25;-1.234,5\n",
        "t [µs]\te1 [V]\r0\t1,5\r0,25\t-1 234,5\r",
        "  t [µs]   e1 [V]\n  0   1,5\n  2,5e-001  -1234,5\n",
        '"t\n[µs]","e1 [V]"\n"0","1,5"\n"0,25","-1234,5"\n',
        "Run 12\nTrap 3, 2024\n\nt[µs],e1[V]\n0,1.5\n# a remark\n0.25,-1234.5\n",
        "Run,12\nt [µs],e1 [V]\n0,1.5\n0.25,-1234.5\n",
        "t,e1\nµs,V\n0,1.5\n0.25,-1234.5\n",
        "# t [µs] e1 [V]\n0 1.5\n2.5D-1 -1234.5\n",
        "% Model: trap.mph\n% Nodes: 2\n% t (µs)    e1 (V)\n0 1.5\n0.25 -1234.5\n",
        ",t [µs],e1 [V]\n0,0,1.5\n1,0.25,-1234.5\n",
    ],
)
def test_ordinary_layouts_give_the_same_table(write, text):
    table = read_table(write("table.csv", text))
    assert (table.names, table.units, table.numbers().tolist()) == (("t", "e1"), ("µs", "V"), VALUES)
    assert table.column("t", "time").tolist() == [0, 0.25e-6]


@given(
    values=NUMBERS,
    style=st.sampled_from(
        [(",", "."), (", ", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), ("  ", ",")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Ring trap, run 7"], ["# 20 °C", "rate=50"], ["2024"]]),
    trailing=st.booleans(),
    labelled=st.booleans(),
)
def test_every_way_of_saving_gives_the_same_numbers(
    scratch, values, style, encoding, newline, title, trailing, labelled
):
    separator, mark = style
    names = tuple(f"e{k}" for k in range(values.shape[1]))
    labels = tuple(f"DC{k}" for k in range(len(values)))
    rows = [["name"] * labelled + [f"{name} [µV]" for name in names]]
    for label, row in zip(labels, values, strict=True):
        rows.append([label] * labelled + [f"{value:.16e}".replace(".", mark) for value in row])
    lines = title + [separator.join(row) + separator * trailing for row in rows]
    scratch.write_bytes(newline.join(lines).encode(encoding))
    table = read_table(scratch)
    assert (table.names, set(table.units), table.labels) == (names, {"µV"}, labels if labelled else None)
    assert table.numbers().tolist() == values.tolist()


@given(NUMBERS, st.data(), st.sampled_from(["", "nan", "#DIV/0!", "#N/A", "1..2", "n/a", "1,2", "1e999"]))
def test_a_damaged_cell_is_never_passed_over(scratch, values, data, damage):
    rows = [list(map(repr, row)) for row in [*values.tolist(), *values.tolist(), *values.tolist()]]
    row = data.draw(st.integers(0, len(rows) - 1))
    rows[row][data.draw(st.integers(0, values.shape[1] - 1))] = damage
    header = [f"e{k} [V]" for k in range(values.shape[1])]
    scratch.write_text("\n".join(",".join(cells) for cells in [header, *rows]), encoding="utf-8")
    with pytest.raises(InputError, match=f"line {row + 2}\\b"):
        read_table(scratch).numbers()


@given(st.binary(max_size=60) | st.text('01a,;. \t\n"#-e[]:', max_size=60).map(str.encode))
def test_any_bytes_give_finite_numbers_or_an_input_error(scratch, content):
    scratch.write_bytes(content)
    with suppress(InputError):
        table = read_table(scratch)
        assert np.isfinite(table.numbers()).all()
        assert len(table.names) == table.values.shape[1]


@given(
    NUMBERS, st.sampled_from(["=A1", "+x", "-y", "@z", "'=q", "'plain", 'a,"b"', "010", "a;b", "DC[3]", "Ω"])
)
def test_what_is_written_reads_back_exactly(scratch, values, name):
    names = (name, *(f"e{k}" for k in range(1, values.shape[1])))
    write_csv(scratch, [f"{name} [V]" for name in names], values)
    table = read_table(scratch)
    assert (table.names, table.numbers().tolist()) == (names, values.tolist())


def test_settings_and_no_header(write):
    table = read_table(write("c.csv", "multipoles:  Ex, Ey\ndefault  position: 160\nrate=5\n1 2\n3 4\n"))
    assert table.settings == {"multipoles": (1, "Ex, Ey"), "default position": (2, "160"), "rate": (3, "5")}
    assert (table.header, table.line_numbers.tolist()) == (None, [4, 5])


def test_names_that_look_like_numbers(write):
    assert read_table(write("t.csv", "1\t2\n0.5\t0.25\n"), numeric_header=True).names == ("1", "2")
    assert read_table(write("t.csv", "time [s],1,2\n0,0.5,0.25\n")).names == ("time", "1", "2")
    assert read_table(write("t.csv", "electrode,Ex\n010,1\n1.10,2\n")).text(0) == ("010", "1.10")


def test_a_row_of_units_may_have_gaps(write):
    table = read_table(write("t.csv", "e1,count,f,note\nV,-,MHz,\n1,2,3,x\n"))
    assert (table.names, table.units) == (("e1", "count", "f", "note"), ("V", None, "MHz", None))


def test_optional_cells_and_remarks(write):
    table = read_table(write("m.csv", "e1 [mV],angle [deg],note\n1,,first\n2,90,\n"))
    np.testing.assert_array_equal(table.column("angle", "angle", blanks=True), [np.nan, np.pi / 2])
    with pytest.raises(InputError, match=r"line 2, column `angle \[deg\]`: the cell is empty"):
        table.column("angle")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("a;b\n1,500;2\n3;4\n", "line 2.*ambiguous"),
        ("a;b\n0,5;2\n1.500;4\n", "line 3.*ambiguous"),
        ("a,b\n0,5,1,5\n0,7,2,5\n", "line 1.*decimal commas"),
        ("a,b\n1,2\n3,4\n5\n", "line 4.*1 cells"),
        ("a,a\n1,2\n", "columns 1 and 2 are both `a`"),
        ("aa,b\n1,2\n", "no column `a`.*Did you mean `aa`"),
        ("1,2\n3,4\n", "no header"),
        (",a\nx,1\ny,2\nTotal,3\n", "line 4.*sums up"),
        ("a,b\n", "no rows"),
        (b"PK\x03\x04", "workbook"),
    ],
)
def test_an_unclear_table_is_explained(write, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        table = read_table(write("table.csv", content))
        _ = table.column("a"), table.labels


@pytest.mark.parametrize("limit", ["MAX_TABLE_BYTES", "MAX_ROWS", "MAX_COLUMNS", "MAX_CELLS"])
def test_limits(write, monkeypatch, limit):
    monkeypatch.setattr(tables, limit, 2)
    with pytest.raises(InputError, match="limit"):
        read_table(write("table.csv", "a,b,c\n1,2,3\n4,5,6\n"))


def test_a_file_reads_the_same_in_parts(write, monkeypatch):
    monkeypatch.setattr("waveforms.files.text.encodings._BYTES_AT_ONCE", 3)
    text = '\ufefft [µs],"a\r\nb"\r\n1,2\r\n\r\n3,4'
    table = read_table(write("a.csv", text))
    assert (table.header, table.values.tolist()) == (("t [µs]", "a b"), [[1, 2], [3, 4]])
    assert table.line_numbers.tolist() == [3, 5]
    with pytest.raises(InputError, match="line 5: there is a zero byte"):
        read_table(write("a.csv", text + "\0"))


@pytest.fixture
def rig(lab):
    return load_rig(lab().with_name("rig.yaml"))


def test_channel_samples_go_by_name_and_unit(write, rig):
    text = "dac.3 [mV],dac.7 [V],Time [ns],dac.1 [V],dac.2 [V]\n500,9,100,1,2\n250,9,120,3,4\n"
    assert read_awg_csv(write("awg.csv", text), rig).tolist() == [[1, 2, 0.5], [3, 4, 0.25]]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("dac.2", "dac.4", "no column for the rig's channel dac.2"),
        ("4e-8", "6e-8", "line 4.*sample rate"),
        ("dac.2 [V]", "dac.2", "column `dac.2`: a voltage needs a unit"),
        ("7", "NaN", r"line 3, column `dac.2 \[V\]`.*NaN"),
    ],
)
def test_wrong_channel_samples(write, rig, old, new, cause):
    text = "time [s],dac.1 [V],dac.2 [V],dac.3 [V]\n0,1,1,1\n2e-8,1,7,1\n4e-8,1,1,1\n"
    with pytest.raises(InputError, match=cause):
        read_awg_csv(write("awg.csv", text.replace(old, new)), rig)
