import pytest

import waveforms
from benchmarks.rigs import QUARTER_TURN
from waveforms.model.ensemble import LOST
from waveforms.verdict.summary_text import summary_rows, time_text
from waveforms.verdict.tolerance_advice import quanta_text


@pytest.fixture(scope="module")
def summary():
    return waveforms.build(QUARTER_TURN / "experiment.yaml").summary


def printed(summary):
    return "\n".join(f"{label} {text}" for label, text in summary_rows(summary))


def test_the_forecast_leads_and_the_error_and_the_advice_follow(summary):
    assert f"Total error {summary['total_error']:.1e}" in printed(summary)
    assert printed(summary).startswith(f"Forecast {quanta_text(summary['expected_quanta'])} quanta")
    assert summary["tolerance_advice"][0] in printed(summary)


def test_a_refused_waveform_gets_no_advice_on_tolerances(summary):
    assert summary["tolerance_advice"][0] not in printed({**summary, "status": "refused"})


def test_a_lost_ion_is_not_given_as_a_number(summary):
    assert "loses the ion" in printed({**summary, "expected_quanta": 2 * LOST})


def test_an_early_refusal_has_only_what_was_made(summary):
    assert summary_rows({"status": "refused"}) == []
    assert [label for label, _ in summary_rows({"steps": summary["steps"]})] == ["Protocol"]


def test_figures_take_a_form_that_suits_their_size():
    assert list(map(quanta_text, (1.26e-4, 0.0374, 563, 10629))) == ["1.3e-04", "0.037", "560", "1.1e+04"]
    assert list(map(time_text, (0, -9e-9, 2.65e-6, 999.99e-6, 2))) == [
        "0 ns",
        "-9 ns",
        "2.65 µs",
        "1 ms",
        "2 s",
    ]
