from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest

import waveforms
from waveforms.files.outputs.record import Record
from waveforms.model.ensemble import LOST
from waveforms.report import player
from waveforms.report.captions import ALT_TEXTS
from waveforms.report.colours import GREEN
from waveforms.report.markup import text, verdict
from waveforms.report.page import write_report
from waveforms.verdict.tolerance_advice import quanta_text

STORED = Path(__file__).parents[1] / "files" / "stored" / "format-1" / "program.npz"

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.source, self.tags, self.text = source, [], ""
        self.feed(source)

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += data

    def named(self, *names):
        return [attrs for tag, attrs in self.tags if tag in names]

    def of_class(self, name):
        return [attrs for _, attrs in self.tags if attrs.get("class") == name]

    @property
    def plots(self):
        names = {words: name for name, words in ALT_TEXTS.items()}
        return [names[image["alt"]] for image in self.named("img")]


@pytest.fixture
def page_of(tmp_path):
    def written(record):
        write_report(record, tmp_path / "report.html")
        return Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    return written


def test_the_page_stands_alone_and_keeps_names_as_text(built, page_of):
    record = built("names")
    page = page_of(replace(record, experiment=replace(record.experiment, origin="</title><script>.yaml")))
    assert len(page.source) < 1.2e6
    assert not page.named("link", "iframe", "a", "image", "use")
    assert page.named("script") == [{}]
    assert page.source.count("</script>") == 1
    assert f"<script>{player.SCRIPT}</script>" in page.source
    assert "://" not in page.source
    assert [image["src"][:22] for image in page.named("img")] == ["data:image/png;base64,"] * 9
    assert all(image["alt"] for image in page.named("img"))
    summary = record.summary
    names = [line.electrode for line in record.rig.lines]
    for words in (*names, *summary["tolerance_advice"], *summary["inputs"].values(), summary["version"]):
        assert words in page.text


@pytest.mark.parametrize(
    ("case", "plots"),
    [("repulsive", 4), ("unreachable", 2), ("limit", 4), ("unstable", 4), ("coarse", 4), ("slow", 6)],
)
def test_a_refusal_is_explained_first(built, page_of, case, plots):
    record = built(case)
    page = page_of(record)
    assert (
        page.text.index("Refused") < page.text.index(record.summary["message"]) < page.text.index("Protocol")
    )
    assert len(page.named("img")) >= plots
    assert "Accepted" not in page.text


def test_a_refusal_before_the_design_still_has_a_page(built, page_of):
    refused = built("limit")
    summary = {
        key: refused.summary[key] for key in ("status", "reason", "message", "warnings", "version", "inputs")
    }
    page = page_of(Record(refused.experiment, summary))
    assert summary["message"] in page.text
    assert not page.named("img")


def test_parts_and_long_rests_are_drawn(built, page_of):
    page = page_of(built("parts"))
    assert "2 triggered parts" in page.text
    assert len(page.named("img")) == 8


def test_warnings_come_before_the_numbers(built, page_of):
    record = built("warned")
    page = page_of(record)
    assert "Accepted, with warnings" in page.text
    assert page.text.index(record.summary["warnings"][0]) < page.text.index("Protocol")


SOUND = {
    "expected_quanta": 1e-4,
    "expected_quanta_90": 3e-4,
    "expected_causes": {"gain": 1e-4},
    "warnings": [],
}


@pytest.mark.parametrize(
    ("changes", "said", "fragile", "green"),
    [
        ({}, "1.0e-04 quanta on a real rig", False, True),
        ({"expected_quanta": 0.037}, "0.037 quanta on a real rig", True, False),
        ({"expected_quanta": LOST, "loss_chance": 1.0}, "loses the ion", True, False),
        ({"loss_chance": 0.02}, "may be lost", False, False),
        ({"tolerance_quanta": LOST}, "may be lost", False, False),
        ({"expected_causes": {"stray_field": LOST}}, "may be lost", False, False),
        ({"doppler_quanta": LOST}, "may be lost", False, False),
        ({"expected_causes": {"cubic": 1e-4}}, "counts only the cubic terms", False, False),
        ({"expected_causes": {}}, "says nothing of a real rig", False, False),
    ],
)
def test_the_verdict_gives_the_forecast_and_is_green_only_without_doubt(built, changes, said, fragile, green):
    page = Page(verdict({**built("plain").summary, **SOUND, **changes}, "h1"))
    assert said in page.text
    assert ("Fragile" in page.text, GREEN in page.source) == (fragile, green)


@pytest.mark.parametrize(
    ("budget", "said", "fragile"),
    [
        ({"tolerance_quanta": 1e-4}, "1.0e-04 quanta", False),
        ({"tolerance_quanta": 1e-4, "tolerance_all_at_once": 0.037}, "at once: 0.037", True),
        ({"tolerance_quanta": LOST}, "may be lost", True),
        ({"tolerance_quanta": 0.0, "tolerance_budget": []}, "says nothing of a real rig", False),
        ({"tolerance_quanta": None}, "no forecast", False),
    ],
)
def test_a_summary_without_a_forecast_is_judged_by_its_budget(budget, said, fragile):
    words = Page(verdict({**waveforms.load_program(STORED).summary, **budget}, "h1")).text
    assert said in words
    assert ("Fragile" in words) == fragile


def test_a_program_of_the_first_release_exports_with_its_report(tmp_path):
    waveforms.load_program(STORED).export(tmp_path)
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert {"eigenvalues", "slew", "errors", "tolerances"} <= set(page.plots)
    assert "Dashed: the design" not in page.text
    assert "has no outlines" in page.text
    assert (len(page.of_class("ion")), len(page.of_class("electrode"))) == (1, 9)


def test_the_forecast_and_its_causes_lead(built, page_of):
    record = built("plain")
    page = page_of(record)
    assert page.plots[0] == "causes"
    lead = page.text.split("Protocol")[0]
    summary = record.summary
    for words in (
        quanta_text(summary["expected_quanta"]),
        *summary["tolerances_at_zero"],
        *summary["tolerance_advice"],
    ):
        assert words in lead


@pytest.mark.parametrize(
    ("case", "plots", "panes"),
    [
        ("plain", ["eigenvalues", "ellipse"], 2),
        ("robust", ["eigenvalues", "ellipse"], 2),
        ("swap", ["modes", "positions", "ellipse", "eigenvalues"], 2),
        ("separation", ["modes", "positions"], 2),
        ("mixed", ["modes", "positions", "ellipse", "eigenvalues"], 3),
        ("far", [], 0),
    ],
)
def test_each_kind_of_move_gets_the_plots_that_suit_it(built, page_of, case, plots, panes):
    page = page_of(built(case))
    assert [name for name in page.plots if name in ("modes", "positions", "ellipse", "eigenvalues")] == plots
    assert len(page.named("svg")) == panes
    assert ("Dashed: the design" in page.text) == (case == "plain")
    numbers = [value for tag, attrs in page.tags if tag != "img" for value in attrs.values() if value]
    assert not [value for value in numbers if "nan" in value or "inf" in value]


def test_a_lost_ion_has_no_path_and_no_slider(built, page_of):
    record = built("mixed")
    volts = record.volts.copy()
    volts[20:-20] *= -1
    page = page_of(replace(record, parts=(volts,)))
    assert "does not hold the ions" in page.text
    assert not page.named("svg", "input", "script")
    assert "electrodes" in page.plots


def test_a_notebook_gets_no_style_that_reaches_other_cells(built):
    record = built("names")
    page = Page(record._repr_html_())
    assert not page.named("style", "script", "link", "h1")
    assert quanta_text(record.summary["expected_quanta"]) in page.text


def test_a_path_that_is_not_unicode_can_be_written():
    assert text("caf\udce9\x00<").encode() == rb"caf\udce9\x00&lt;"
