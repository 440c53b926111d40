import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import waveforms
from waveforms.report.plots import PLOTS


def row_labels(panel):
    return [text for text in panel.texts if text.get_gid() == "row"]


def texts(figure):
    return [text.get_text() for text in figure.findobj(Text)]


SHOWN_BY = {"wells": "separation", "loss": "lost"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [name for name in PLOTS if name != "route"])
def test_each_plot_draws_with_odd_names_and_changes_no_setting(built, name):
    record, settings = built(SHOWN_BY.get(name, "names")), dict(matplotlib.rcParams.copy())
    figure = record.plot(name)
    assert isinstance(figure, Figure)
    assert figure._repr_png_()[0].startswith(b"\x89PNG")
    assert dict(matplotlib.rcParams.copy()) == settings
    assert f'"{name}"' in waveforms.Program.plot.__doc__


def test_names_are_drawn_as_they_are_and_inside_the_figure(built):
    figure = built("names").plot("electrodes")
    figure.draw_without_rendering()
    curves, bars = figure.axes
    labels = row_labels(bars)
    assert [label.get_text() for label in labels[:3]] == ["<script>x</script>", r"$\frac{$ $x^$", "_hidden"]
    assert labels[4].get_text() == "W" * 11 + "…" + "W" * 8 + "end"
    assert min(label.get_window_extent().x0 for label in labels) > curves.get_window_extent().x1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("case", "name"),
    [
        ("separation", "overview"),
        ("separation", "ellipse"),
        ("separation", "eigenvalues"),
        ("quadratic", "paths"),
    ],
)
def test_a_plot_that_the_page_leaves_out_still_draws(built, case, name):
    assert built(case).plot(name).png().startswith(b"\x89PNG")


def test_a_lost_ion_is_followed_until_it_has_left_its_way(built):
    x, _, z = (panel.lines[1].get_ydata() for panel in built("lost").plot("loss").axes)
    assert np.hypot(x[0] + 140, z[0] - 68.5) < 0.1
    assert np.abs([x[-1] - x.clip(-140, 140)[-1], z[-1] - z[0]]).max() > 30


def test_the_depth_along_the_way_ends_as_the_summary_says(built):
    record = built("separation")
    depths = [line.get_ydata()[-1] for line in record.plot("wells").axes[2].lines[:2]]
    assert depths == pytest.approx([well["depth_mev"] for well in record.summary["wells"]["end"]], rel=0.02)


def test_the_causes_are_drawn_to_their_quanta(built):
    summary = built("plain").summary
    bars = built("plain").plot("causes").axes[0].patches
    quanta = [*summary["expected_causes"].values(), summary["expected_quanta"], summary["expected_quanta_90"]]
    assert [bar.get_x() + bar.get_width() for bar in bars] == pytest.approx(quanta)


def test_every_mode_is_drawn_at_every_time(built):
    lines = built("swap").plot("modes").axes[0].lines[:18]
    drawn = np.fmax.reduce(np.reshape([line.get_ydata() for line in lines], (3, 6, -1)))
    assert np.isfinite(drawn).all()
    assert 1e6 * drawn[:, 0] == pytest.approx(sorted(built("swap").summary["start_frequencies_hz"]), rel=5e-3)


def test_of_many_lines_all_are_drawn_and_those_nearest_their_limits_are_named(built):
    record = built("wide")
    curves, bars = record.plot("channels").axes
    names = [label.get_text() for label in row_labels(bars)]
    assert (len(curves.lines), len(names)) == (40, 16)
    assert str(record.rig.channels[np.abs(record.volts).max(axis=0).argmax()]) in names


def test_an_unknown_name_lists_the_choices(built):
    with pytest.raises(waveforms.InputError, match=r"no plot 'volts'.*ellipse, eigenvalues, channels"):
        built("plain").plot("volts")


@pytest.mark.parametrize(
    ("case", "name", "cause"),
    [
        ("plain", "slew", "no line has"),
        ("exact", "tolerances", "are zero"),
        ("exact", "causes", "are zero"),
        ("limit", "errors", "refused"),
        ("far", "paths", "refused"),
    ],
)
def test_an_empty_plot_says_why(built, case, name, cause):
    with pytest.raises(waveforms.InputError, match=cause):
        built(case).plot(name)


def test_far_limits_do_not_flatten_the_curves(built):
    record = built("plain")
    curves, bars = record.plot("channels").axes
    assert np.ptp(curves.get_ylim()) < 1.2 * np.ptp(record.volts)
    assert bars.get_xlim()[1] > 10


def test_a_limit_refusal_shows_what_the_design_needs(built):
    record = built("limit")
    needed = abs(float(record.summary["message"].split("needs ")[1].split(" V")[0]))
    assert {"limit", f"{100 * needed / 2:.0f} %"} <= set(texts(record.plot("electrodes")))


@pytest.mark.filterwarnings("error")
def test_a_trap_that_never_changes_has_usable_axes(built):
    low, high = built("still").plot("eigenvalues").axes[1].get_ylim()
    assert low < -1 < 1 < high
    assert built("still").plot("excitation").axes[0].get_ylim()[1] > 1e-4


def test_a_million_samples_keep_their_peaks_in_few_points(built):
    record = built("plain")
    volts = np.linspace(record.volts[0], record.volts[-1], 1_000_000)
    volts[123_457, 1] = 7.0
    line = replace(record, parts=(volts,)).plot("channels").axes[0].lines[1]
    assert len(line.get_ydata()) < 3000
    assert max(line.get_ydata()) == 7.0


def test_matplotlib_is_imported_only_to_draw_and_pyplot_never(built, tmp_path):
    built("plain").save(tmp_path / "program.npz")
    script = (
        "import sys, waveforms, waveforms.report.page\n"
        "program = waveforms.load_program('program.npz')\n"
        "assert 'matplotlib' not in sys.modules\n"
        "assert 'image/png' in program._repr_html_()\n"
        "assert 'matplotlib.pyplot' not in sys.modules\n"
    )
    assert subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=False).returncode == 0


def test_a_notebook_displays_a_figure_and_a_program(built):
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    assert "image/png" in formatter.format(built("plain").plot("errors"))[0]
    assert "Accepted" in formatter.format(built("plain"))[0]["text/html"]
