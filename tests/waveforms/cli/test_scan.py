import numpy as np
import pytest
from pytest import approx


def test_a_scan_writes_its_table_and_plot_and_warns_of_failed_points(trapwave, tmp_path):
    arguments = "lambda --from 0 --to 80 --points 5 --ratio 5 --duration 1"
    result = trapwave("scan", *arguments.split(), "--out", tmp_path)
    assert result.exit_code == 0
    assert "lambda = 80" in result.stderr
    table = np.genfromtxt(tmp_path / "scan.csv", delimiter=",", names=True)
    assert table["b"][1] == approx(0.65334875)
    assert table["solved"].tolist() == [1, 1, 1, 1, 0]
    assert (tmp_path / "scan.png").read_bytes().startswith(b"\x89PNG")


def test_angles_have_units_and_may_be_spaced_by_factors(trapwave, tmp_path):
    arguments = "angle --from 30deg --to 120deg --points 3 --log --ratio 5 --duration 3"
    assert trapwave("scan", *arguments.split(), "--out", tmp_path).exit_code == 0
    table = np.genfromtxt(tmp_path / "scan.csv", delimiter=",", names=True)
    assert table["lambda"] == approx([2.74282662, 10.87089198, -10.87089198])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("duration --from nan --to 3", "--from"),
        ("duration --from 0 --to 3 --log", "--log"),
        ("duration --from 1 --to 3 --points 1", "--points"),
        ("duration --from 1 --to 3 --jobs 0", "--jobs"),
        ("angle --from 1 --to 3 --duration 3", "no unit"),
        ("lambda --from 1 --to 3", "fixed duration"),
    ],
)
def test_bad_input_gives_status_2_and_writes_nothing(trapwave, tmp_path, arguments, words):
    result = trapwave("scan", *arguments.split(), "--ratio", 5, "--out", tmp_path / "out")
    assert result.exit_code == 2
    assert words in result.stderr
    assert not list(tmp_path.iterdir())
