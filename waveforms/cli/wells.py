"""`trapwave wells`: the voltages of static wells."""

from __future__ import annotations

from pathlib import Path

from waveforms.cli.console import JsonOption, print_json, reporting_errors, warn
from waveforms.cli.run import ExperimentArgument, OutOption


def wells(experiment: ExperimentArgument, out: OutOption = Path("out"), as_json: JsonOption = False) -> None:
    """Make each layout at rest: print its wells, and write its voltages and shims."""
    with reporting_errors(as_json):
        from waveforms.studies.static_wells import FILES, make_wells
        from waveforms.verdict.wells_text import well_lines

        made = make_wells(experiment)
        made.export(out)
    for warning in made.summary["warnings"]:
        warn(warning)
    if as_json:
        print_json(made.summary)
        return
    for name, entries in made.summary["layouts"].items():
        print(f"Layout {name}, with up to {abs(made.volts[name]).max():.3g} V on a channel")
        print("\n".join(f"  {line}" for well in entries for line in well_lines(well)))
    print(f"Wrote {', '.join(FILES)} to {out}")
