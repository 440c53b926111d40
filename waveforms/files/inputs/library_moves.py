"""The experiment of each move of a library."""

from __future__ import annotations

from dataclasses import replace

from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_file import load_experiment

Way = tuple[str, str]
"""The names of the layouts that a move starts and ends in."""


def move_experiments(library: Experiment) -> dict[Way, Experiment]:
    """Each of its `moves`, and then the same backwards. Each has only what bears on that move."""
    document, experiments = library.document, {}
    common = {
        key: value
        for key, value in document.items()
        if key not in ("moves", "layouts", "protocol", "correction")
    }
    for move in document.get("moves", ()):
        for start, end in ((move["from"], move["to"]), (move["to"], move["from"])):
            step = {
                "kind": "move",
                **move,
                "from": document["layouts"][start],
                "to": document["layouts"][end],
            }
            alone = replace(
                library,
                document=common | {"protocol": [step]},
                origin=f"{library.origin}: {way_name((start, end))}",
            )
            experiments[start, end] = replace(load_experiment(alone, {}), hashes=library.hashes)
    return experiments


def way_name(way: Way) -> str:
    return " -> ".join(way)
