import numpy as np
import pytest
from matplotlib.image import imread

# As printed in the paper: n, k, the initial energy and the excess energy.
TABLE = [
    (0, 0, 3, 0),
    (1, 1, 9, 0),
    (1, 0, 4, 2.613),
    (0, 1, 8, -2.613),
    (2, 0, 5, 5.227),
    (0, 2, 13, -5.227),
    (3, 0, 6, 7.840),
    (0, 3, 18, -7.840),
    (2, 1, 10, 2.613),
    (1, 2, 14, -2.613),
]


def read(path):
    return np.genfromtxt(path, delimiter=",", names=True, deletechars="", encoding="utf-8")


def check_figures(folder):
    angle = read(folder / "figure3-angle.csv")
    assert angle["angular_speed"].max() == pytest.approx(10, abs=0.05)
    assert angle["angle"][angle["time"] == 5] == pytest.approx(np.pi / 2)

    frequencies = read(folder / "figure5-frequencies.csv")
    crossed = frequencies["eigenvalue1"] > frequencies["eigenvalue2"]
    assert set(frequencies["lambda"][crossed]) == {0}

    b = read(folder / "figure6-b.csv")
    assert 4 * b["b"][(b["duration"] == 1) & np.isclose(b["lambda"], 20)] == pytest.approx([2.613], abs=5e-4)

    least = read(folder / "figure7-least-lambda.csv")
    captioned = least["least_lambda"][(least["ratio"] == 5) & np.isin(least["duration"], [3, 5])]
    assert np.floor(100 * captioned).tolist() == [2189, 1881]

    energy = read(folder / "figure8-energy.csv")
    ends = energy[energy["time"] == energy["duration"]]
    assert ends["energy"] == pytest.approx([4, 4, 8, 8])
    assert np.all(energy["energy"] >= energy["level_0_0"])


def test_the_paper_is_recomputed(trapwave, tmp_path):
    result = trapwave("paper", tmp_path / "paper")
    assert result.exit_code == 0

    table = read(tmp_path / "paper" / "table1.csv")
    for way in ("closed_form", "wigner", "split-operator", "moving-basis"):
        columns = np.column_stack([table[name] for name in ("n", "k", "initial_energy", way)])
        assert np.array_equal(columns.round(3), TABLE)
    assert "|0,3> 18 -7.840 -7.840 -7.840 -7.840" in " ".join(result.stdout.split())

    check_figures(tmp_path / "paper")
    pictures = sorted((tmp_path / "paper").glob("*.png"))
    assert [picture.name[:7] for picture in pictures] == [f"figure{number}" for number in range(2, 9)]
    for picture in pictures:
        assert picture.with_suffix(".csv").exists()
        assert np.ptp(imread(picture)[..., :3], axis=-1).max() > 0.3, "no coloured curve"


def test_a_file_in_the_way_is_bad_input_and_stays(trapwave, tmp_path):
    (tmp_path / "taken").write_text("mine", encoding="utf-8")
    result = trapwave("paper", tmp_path / "taken")
    assert result.exit_code == 2
    assert "taken" in result.stderr
    assert (tmp_path / "taken").read_text(encoding="utf-8") == "mine"
