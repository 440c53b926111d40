"""report.html: one page that needs no other file and no network. Only its slider needs a script."""

from __future__ import annotations

import base64

from waveforms.files.outputs.record import Record
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.writing import atomic_write
from waveforms.report import markup, player
from waveforms.report.captions import ALT_TEXTS, captions, player_caption
from waveforms.report.markup import paragraph, text
from waveforms.report.scene import Scene
from waveforms.report.traces import Traces

_QUICK_TO_DRAW = 100_000
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #22262b; background: #fff; max-width: 980px;
  margin: 24px auto 48px; padding: 0 16px; overflow-wrap: anywhere }
h1 { font-size: 26px }
h2 { font-size: 19px; margin: 32px 0 8px; padding-bottom: 4px; border-bottom: 1px solid #d5d9de;
  break-after: avoid }
img { display: block }
figure { margin: 12px 0 18px; break-inside: avoid }
figcaption { font-size: 13px; color: #555c66 }
summary { cursor: pointer; color: #1f6fb4 }
.data { border-collapse: collapse; margin: 8px 0; font-size: 13.5px }
.data th, .data td { text-align: left; padding: 2px 22px 2px 0; border-bottom: 1px solid #e6e9ed }
"""


def write_report(record: Record, path: PathLike) -> None:
    """For an accepted program or a refused build. What the record lacks is left out."""
    page = _page(record)
    with atomic_write(path) as stream:
        stream.write(page)


def notebook_html(record: Record) -> str:
    """The verdict, the summary and one picture, with no style that reaches other cells."""
    summary = record.summary
    quick = max(len(record.design_time), sum(map(len, record.parts))) <= _QUICK_TO_DRAW
    picture = _image(Traces(record), "overview") if quick else ""
    words = markup.verdict(summary, "h4") + markup.forecast_table(summary) + markup.facts_table(summary)
    # The classes keep a notebook from reading a name between dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore" style="max-width:820px">{words}{picture}</div>'


def _page(record: Record) -> str:
    traces, summary = Traces(record), record.summary
    body = "".join(
        f"<h2>{title}</h2>\n{content}\n" for title, content in _sections(traces).items() if content
    )
    script = f"<script>{player.SCRIPT}</script>\n" if traces.path else ""
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{text(markup.verdict_title(summary))} · {text(record.experiment.origin)}</title>\n"
        f"<style>{_STYLE}{player.STYLE}</style>\n</head>\n<body>\n{markup.verdict(summary, 'h1')}\n"
        f"{body}{script}</body>\n</html>\n"
    )


def _sections(traces: Traces) -> dict[str, str]:
    record, summary = traces.record, traces.record.summary
    words = captions(traces) if len(record.design_time) else {}

    def plots(*names: str, timed: bool = False) -> str:
        return "".join(
            _figure(image, words[name]) for name in names if (image := _image(traces, name, timed))
        )

    if traces.path:
        scene = Scene(traces)
        ions = _figure(player.player(scene), player_caption(scene))
        if len(record.experiment.ions) == 1 and not traces.travels:
            # A lone ion's modes are the trap's own axes, and the close-up has all of its path.
            ions, trap = ions + plots("eigenvalues", timed=True), plots("ellipse")
        else:
            ions += plots("route") + plots("modes", "positions", "wells", timed=True)
            trap = plots("ellipse", "eigenvalues") if traces.turns else ""
    else:
        ions = plots("loss") or paragraph("The first trap does not hold the ions.") * bool(record.parts)
        trap = plots("ellipse", "eigenvalues") if traces.turns else plots("eigenvalues")
    return {
        "Forecast": plots("causes") + markup.forecast_table(summary),
        "Summary": markup.facts_table(summary),
        "The ion" + "s" * (len(record.experiment.ions) > 1): ions,
        "The trap": trap + markup.repulsion_table(summary),
        "Voltages": (plots("channels", "electrodes", "slew") or paragraph("No voltages were found."))
        + markup.lines_table(record),
        "Excitation": plots("excitation"),
        "Error": plots("errors"),
        "Tolerances": plots("tolerances") + markup.budget_table(summary),
        "Provenance": markup.provenance(record),
    }


def _figure(content: str, caption: str) -> str:
    return f"<figure>{content}<figcaption>{text(caption)}</figcaption></figure>\n"


def _image(traces: Traces, name: str, timed: bool = False) -> str:
    """Empty if there is nothing to draw. If it is `timed`, a line on it follows the slider."""
    if not len(traces.record.design_time):
        return ""
    from waveforms.report.plots import PLOTS

    if (figure := PLOTS[name](traces)) is None:
        return ""
    source = f"data:image/png;base64,{base64.b64encode(figure.png()).decode()}"
    image = f'<img alt="{text(ALT_TEXTS[name])}" style="width:100%" src="{source}">'
    if not timed:
        return image
    first, last = figure.axes[0].get_position(), figure.axes[-1].get_position()
    return f'<div class="timed">{image}{player.cursor(first.x0, last.y0, first.x1, first.y1)}</div>'
