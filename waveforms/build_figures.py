"""What a summary says of the design and of the waveform's layout. Ready for JSON."""

from __future__ import annotations

from typing import Any

from hardware import drivers
from waveforms.experiment import Experiment
from waveforms.synthesis.compiled import Compiled
from waveforms.synthesis.moves import unplayed_rest
from waveforms.synthesis.protocol import Course


def design_figures(experiment: Experiment, whole: Course) -> dict[str, Any]:
    steps = [
        {
            "kind": type(experiment.protocol[piece.step]).__name__.lower(),
            "duration": piece.duration,
            "lambda": piece.design and piece.design.lambda_,
        }
        for piece in whole.pieces
    ]
    return {"duration": whole.duration, "steps": steps}


def waveform_figures(experiment: Experiment, whole: Course, compiled: Compiled) -> dict[str, Any]:
    playlist, rig = compiled.playlist, experiment.rig
    steps, starts, end = design_figures(experiment, whole)["steps"], compiled.step_starts, 0.0
    for step, piece in zip(steps, whole.pieces, strict=True):
        step["start"] = starts.get(piece.step, end)
        end = step["start"] + piece.duration
    dead_times = drivers.dead_times(rig, playlist)
    tail = unplayed_rest(compiled.frame.apparatus) if len(playlist.parts) > 1 else 0.0
    figures = {
        "steps": steps,
        "settling_time": compiled.settling,
        "sample_rate": rig.sample_rate,
        "parts": [
            {"samples": len(codes), "dead_time": max(dead, tail)}
            for codes, dead in zip(playlist.parts, dead_times, strict=True)
        ],
        "repeats": playlist.repeats,
        "robust": experiment.extra_time is not None,
    }
    if compiled.inferred:
        figures["inferred_errors"] = [
            {"kind": own.kind, "electrode": rig.lines[own.line].electrode, "size": own.size}
            | ({"axis": "xyz"[own.axis]} if own.kind == "field" else {})
            for own in compiled.inferred
        ]
    return figures
