"""`trapwave init`: the first files of an experiment, from an example or for a lab's own trap."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

import typer

from waveforms.cli.calibration import Text, option
from waveforms.cli.console import reporting_errors, warn
from waveforms.errors import InputError
from waveforms.examples import EXAMPLE_FILES, EXAMPLES, example_file


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where the files go.")],
    example: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="ring: one ion is turned. chip: two are shuttled. junction: two pass a Y junction.",
        ),
    ] = "ring",
    geometry: Annotated[bool, typer.Option("--geometry", help="Also copy its geometry.yaml.")] = False,
    calibration: Annotated[
        Path | None, option("YAML", "Write only a rig.yaml, for this calibration.")
    ] = None,
    dac: Annotated[
        Text, option("MODEL", "Its DACs, as in sinara-fastino or generic,bits=16,range=10V.")
    ] = None,
    gain: Annotated[Text, option("NUMBER", "From a channel to its electrode. Default: 1.")] = None,
    filters: Annotated[
        list[str] | None,
        typer.Option(
            "--filter", metavar="FILTER", help="Of every line, as in rc,100kHz or butterworth,2,150kHz."
        ),
    ] = None,
    sample_rate: Annotated[Text, option("RATE", "Default: the fastest that Sinara DACs can sustain.")] = None,
) -> None:
    """Copy a built-in example into DIR, or write a rig there for a calibration's electrodes."""
    with reporting_errors():
        from waveforms.files.text.writing import staged_directory

        if calibration:
            from waveforms.files.outputs.new_rig import rig_text

            text, warnings = rig_text(calibration, dac, gain, filters or [], sample_rate)
            contents, following = (
                {"rig.yaml": text.encode()},
                "check that each electrode has the channel that it is wired to",
            )
        elif dac or gain or filters or sample_rate:
            raise InputError(
                "--dac, --gain, --filter and --sample-rate describe a new rig. Add its --calibration."
            )
        elif example not in EXAMPLES:
            raise InputError(f"--example: there is no example {example!r}. Choose {', '.join(EXAMPLES)}.")
        else:
            names, warnings = (*EXAMPLE_FILES, *["geometry.yaml"] * geometry), ()
            contents = {name: example_file(example, name).read_bytes() for name in names}
            following = f"trapwave run {folder / EXAMPLE_FILES[0]}"
        if present := [name for name in contents if (folder / name).exists()]:
            raise InputError(
                f"{folder / present[0]} exists already, and nothing was written. Choose another folder."
            )
        with staged_directory(folder) as staged:
            for name, content in contents.items():
                (staged / name).write_bytes(content)
    for warning in warnings:
        warn(warning)
    print(f"Wrote {', '.join(contents)} to {folder}. Next: {following}")
