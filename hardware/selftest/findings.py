"""What a trace of the staircase says about each line."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hardware.arrays import Array
from hardware.drivers.generator_filters import generator_filter, stated_filters
from hardware.errors import RigError
from hardware.rig import Line
from hardware.selftest.glitches import Glitch, resolution, worst_glitch
from hardware.selftest.levels import TOLERANCE, Plateaus
from hardware.selftest.response_fit import ResponseFit, fit_response
from hardware.selftest.staircase import Staircase

# A glitch bends the fit, which is made again without it at most this often.
_REFITS = 3


@dataclass(frozen=True)
class Finding:
    """The `line` as measured, and the levels (V) at its electrode `before` the trigger and `after` the end.

    Each is a pair: what was held, and what should have been at the measured gain and offset. `misfit` is a
    share of the swing. Any of the `faults` would harm an ion, and `notes` limit what the figures can tell.
    """

    line: Line
    before: tuple[float, float]
    after: tuple[float, float]
    misfit: float
    faults: tuple[str, ...]
    notes: tuple[str, ...]


def compare(test: Staircase, traces: Mapping[str, tuple[ArrayLike, ArrayLike]]) -> list[Finding]:
    """`traces` has the times (s) and the volts of each electrode. Time 0 is the trigger's edge."""
    lines, findings, interval = {line.electrode: line for line in test.rig.lines}, [], 0.0
    for electrode, trace in traces.items():
        if electrode not in lines:
            raise RigError(f"The rig drives no electrode '{electrode}'. It has {', '.join(lines)}.")
        time, volts = (np.asarray(column, dtype=float) for column in trace)
        try:
            if time.ndim != 1 or len(time) < 50 or not np.all(np.diff(time) > 0):
                raise RigError("A trace needs at least 50 rising times. Export one shot, with enough digits.")
            if volts.shape != time.shape or not np.isfinite([time, volts]).all():
                raise RigError("A trace needs one finite voltage for each time.")
            findings.append(_examine(test, lines[electrode], time, volts))
        except RigError as error:
            raise RigError(f"{electrode}: {error}") from None
        interval = max(interval, float(np.median(np.diff(time))))
    return _from_the_earliest(test, findings, interval)


def _examine(test: Staircase, line: Line, time: Array, volts: Array) -> Finding:
    built_in = generator_filter(test.rig, line)
    fit, glitch = _fit_beside_glitches(test, line, time, volts)
    plateaus = Plateaus(test, line, fit, _rounding(time, volts, fit.delay + test.hold))
    (gain, offset), meant, margin = plateaus.transfer, plateaus.meant, plateaus.margin
    after = _last_level(test, fit, time, volts, meant[-1], margin)

    faults = []
    if abs(fit.levels[0] - meant[0]) > margin:
        faults.append(
            f"It waits at {fit.levels[0]:.4g} V, and then jumps to its first level, {meant[0]:.4g} V."
        )
    if is_lost := abs(after - meant[-1]) > margin:
        at_first = abs(after - meant[0]) < abs(meant[-1] - meant[0]) / 4
        faults.append(
            f"At the end it {'falls back to its first point,' if at_first else 'goes to'} {after:.4g} V, "
            f"and does not hold {meant[-1]:.4g} V. Try --repeat, for programs that end where they began."
        )
    # A clipped edge and a level that is lost depart from the fit too, and are named as what they are.
    moving, ended = fit.delay + test.hold * 0.9, fit.delay + test.duration - test.hold / 4
    if glitch and not (plateaus.clipping and glitch.time > moving) and not (is_lost and glitch.time > ended):
        faults.append(_describe(glitch, test, fit))
    faults += [*plateaus.clipping, *plateaus.crossed]
    if plateaus.are_unexplained or (fit.error > TOLERANCE + _noise(fit) and not plateaus.clipping):
        faults.append(
            "No gain and linear filter explain the trace. Check that neither an amplifier nor the "
            "oscilloscope clips, and that the sample rate is the rig's."
        )
    if not (plateaus.crossed or plateaus.clipping):
        faults += plateaus.unlike_the_rig

    notes, stages, delay = [], fit.stages, fit.delay
    interval = float(np.median(np.diff(time)))
    if stages and (lag := fit.filter.lag - fit.known.lag) < interval / 2:
        stages = tuple(stage for stage in stated_filters(line) if stage.lag < interval)
        delay += lag - sum(stage.lag for stage in stages)
        notes.append(f"Any filter is too fast for a point every {interval:.3g} s. Sample faster to see it.")
    if fit.filter.settling_time(0.02) > test.hold:
        notes.append("It does not settle within a plateau, so its figures are rough. Use a longer hold.")
    for ratio in (0.5, 2):
        if abs(gain / line.gain / ratio - 1) < 0.05:
            notes.append(f"Its gain is {ratio:g} times the rig's, as a wrong `load` would make it.")
    measured = replace(
        line,
        gain=gain,
        offset=offset,
        delay=float(delay) - test.rig.instrument(line.channel.instrument).delay,
        filters=(fit.known, *stages) if fit.known.poles else stages,
        generator_filter=None if built_in is None else "separate" if fit.known.poles else "included",
    )
    before = float(fit.levels[0]), float(meant[0])
    return Finding(measured, before, (after, float(meant[-1])), fit.error, tuple(faults), tuple(notes))


def _fit_beside_glitches(
    test: Staircase, line: Line, time: Array, volts: Array
) -> tuple[ResponseFit, Glitch | None]:
    """The fit to the trace without its worst glitch, and that glitch."""
    filters = generator_filter(test.rig, line), stated_filters(line)
    fit, kept = fit_response(test, time, volts, *filters), np.ones(len(time), bool)
    # Further out, a program that repeats may be playing another shot.
    reach = test.hold / 2 if test.playlist.repeats else np.inf
    span = fit.delay - 2 * reach, fit.delay + test.duration + reach
    glitch = worst_glitch(test, fit, time, volts, span)
    for _ in range(_REFITS):
        if glitch is None or not kept[glitch.rows].any():
            break
        kept[glitch.rows] = False
        if np.sum(~kept) * np.median(np.diff(time)) > 0.6 * test.hold:
            break  # what is left would not fix that plateau's level
        with suppress(RigError):
            fit = fit_response(test, time[kept], volts[kept], *filters)
        glitch = worst_glitch(test, fit, time, volts, span)
    return fit, glitch


def _describe(glitch: Glitch, test: Staircase, fit: ResponseFit) -> str:
    plateaus = (glitch.time - fit.delay) / test.hold
    if 1 <= round(plateaus) < len(test.levels) and abs(plateaus - round(plateaus)) < 0.03:
        return (
            f"Its edge at {glitch.time * 1e6:.4g} µs misses that of any linear filter by "
            f"{glitch.size:+.3g} V. If an amplifier limits the slope, give the line a `slew`."
        )
    at_trigger = min(abs(glitch.time), abs(glitch.time - fit.delay)) < test.hold / 4
    return (
        f"It glitches by {glitch.size:+.3g} V for about {glitch.duration * 1e9:,.0f} ns, "
        f"{'at the trigger' if at_trigger else f'at {glitch.time * 1e6:.4g} µs'}. Probe the generator's own "
        "output to see whether it comes from there, or is picked up on the way."
    )


def _rounding(time: Array, volts: Array, quiet_until: float) -> float:
    """How far (V) the oscilloscope's steps may bias a mean. Noise of half a step averages them out."""
    if not (step := resolution(volts)):
        return 0.0
    flickers = np.mean(np.abs(np.diff(volts[time < quiet_until])) > step / 2)
    return step / 2 * float(np.clip(1 - 2 * flickers, 0, 1))


def _noise(fit: ResponseFit) -> float:
    """The part of the misfit that differs from bin to bin, as a share of the swing."""
    return float(np.median(np.abs(np.diff(fit.misfit))) / np.ptp(fit.levels))


def _last_level(
    test: Staircase, fit: ResponseFit, time: Array, volts: Array, meant: float, margin: float
) -> float:
    """The level after the end, or a later one that strays. A program that repeats may be triggered again."""
    levels = [float(fit.levels[-1])]
    start = fit.delay + test.duration + max(fit.filter.settling_time(1e-3), test.hold)
    later = volts[time > start]
    if not test.playlist.repeats and (stretches := int((time[-1] - start) / test.hold * 2)) > 0:
        means = (float(stretch.mean()) for stretch in np.array_split(later, min(stretches, 1000)))
        levels += [mean for mean in means if abs(mean - meant) > margin]
    return max(levels, key=lambda level: abs(level - meant))


def _from_the_earliest(test: Staircase, findings: list[Finding], interval: float) -> list[Finding]:
    """Without a trigger's edge at time 0, only the differences between delays mean anything."""
    delays = [test.rig.delay(finding.line) for finding in findings]
    lags = [finding.line.filter.lag for finding in findings]
    early = any(delay < -interval - lag / 10 for delay, lag in zip(delays, lags, strict=True))
    if not early and all(unit.trigger == "external" for unit in test.rig.instruments):
        return findings
    note = "Time 0 is not the trigger's edge, so delays count from the earliest line of this trace."
    return [
        replace(f, line=replace(f.line, delay=f.line.delay - min(delays)), notes=(*f.notes, note))
        for f in findings
    ]
