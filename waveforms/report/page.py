"""report.html: one page that needs no other file, no network and no script."""

from __future__ import annotations

from html import escape

from waveforms.files.text import PathLike
from waveforms.files.writing import atomic_write
from waveforms.record import Record
from waveforms.summary_text import summary_rows


def write_report(record: Record, path: PathLike) -> None:
    summary = record.summary
    verdict = "Accepted" if summary["status"] == "ok" else "Refused"
    notes = [summary.get("message", ""), *summary["warnings"]]
    rows = "".join(f"<tr><th>{escape(a)}</th><td>{escape(b)}</td></tr>" for a, b in summary_rows(summary))
    with atomic_write(path) as stream:
        stream.write(
            f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{verdict}</title><h1>{verdict}</h1>'
            + "".join(f"<pre>{escape(note)}</pre>" for note in notes if note)
            + f"<table>{rows}</table></html>\n"
        )
