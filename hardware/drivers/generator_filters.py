"""Puts each generator's own analog filter into its lines, once."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from hardware.drivers.registry import get_model
from hardware.filters import Filter
from hardware.rig import Line, Rig

# How far a listed cutoff may be from the model's, as a factor, and still be taken for it.
NEAR = 1.1


class GeneratorFilter(Filter):
    """A stage that came from the model. It is never written to a rig file, where it would go stale."""


def with_generator_filters(rig: Rig) -> Rig:
    """The rig with complete `filters` on every line. Doing this twice changes nothing."""
    lines = []
    for line in rig.lines:
        built_in, stated = generator_filter(rig, line), stated_filters(line)
        if built_in is not None and (_interpolates(rig, line) or not _includes(line, _guises(rig, line))):
            stated = (built_in, *stated)
        lines.append(replace(line, filters=stated))
    return replace(rig, lines=tuple(lines))


def generator_filter(rig: Rig, line: Line) -> GeneratorFilter | None:
    instrument = rig.instrument(line.channel.instrument)
    built_in = get_model(instrument.model).response(instrument, rig.sample_rate)
    return (
        GeneratorFilter(built_in.poles, built_in.zeros) if built_in is not None and built_in.poles else None
    )


def stated_filters(line: Line) -> tuple[Filter, ...]:
    """Those that the user gave."""
    return tuple(stage for stage in line.filters if not isinstance(stage, GeneratorFilter))


def doubts(rig: Rig) -> list[str]:
    """Warnings for the lines where a guess has settled whether the generator's filter is listed."""
    guessed: dict[tuple[str, float, bool], list[str]] = {}
    for line in rig.lines:
        built_in, stated = generator_filter(rig, line), stated_filters(line)
        if built_in is None or line.generator_filter is not None or _interpolates(rig, line):
            continue
        guises, corner = _guises(rig, line), _corner(built_in)
        listed = _includes(line, guises)
        exact = any(np.allclose(a.response(corner), b.response(corner)) for a in stated for b in guises)
        # Several real poles, or a zero, are the mark of a fit, perhaps to a step from this very generator.
        fitted = any(stage.zeros or sum(not p.imag for p in stage.poles) > 1 for stage in stated)
        if not exact and (listed or fitted):
            guessed.setdefault((line.channel.instrument, corner, listed), []).append(line.electrode)
    return [
        f"{name}'s own filter, at {corner / 1e3:.4g} kHz, is taken to be "
        f"{'among' if listed else 'missing from'} the `filters` of {', '.join(electrodes)}. Settle it with "
        "`generator_filter: included` or `separate` on those lines."
        for (name, corner, listed), electrodes in guessed.items()
    ]


def _interpolates(rig: Rig, line: Line) -> bool:
    """An interpolator is no part of any analog response that a line may list."""
    unit = rig.instrument(line.channel.instrument)
    return get_model(unit.model).interpolation(unit) > 1


def _guises(rig: Rig, line: Line) -> list[Filter]:
    """The forms in which a line may list its generator's filter."""
    unit = rig.instrument(line.channel.instrument)
    model = get_model(unit.model)
    forms = model.response(unit, rig.sample_rate), model.advertised_response(unit, rig.sample_rate)
    return [form for form in forms if form is not None]


def _includes(line: Line, guises: list[Filter]) -> bool:
    if line.generator_filter is not None:
        return line.generator_filter == "included"
    return any(_lists(line, guise) for guise in guises)


def _lists(line: Line, built_in: Filter) -> bool:
    corner = _corner(built_in)
    for stage in stated_filters(line):
        below, above = np.abs(stage.response([corner / NEAR, corner * NEAR])) ** 2
        # A fit holds it among other poles, whatever the cutoff of the whole.
        has_poles = all(any(abs(p - q) <= (NEAR - 1) * abs(q) for p in stage.poles) for q in built_in.poles)
        if below >= 0.5 >= above or has_poles:
            return True
    return False


def _corner(stage: Filter) -> float:
    """In Hz. It is the cutoff of one pole, or of a Butterworth filter."""
    return float(np.exp(np.mean(np.log(np.abs(stage.poles))))) / (2 * math.pi)
