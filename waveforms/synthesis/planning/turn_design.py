"""The M(t) that turns a well, changes its frequencies or swaps its modes, as its electrodes allow."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from waveforms.arrays import Pair
from waveforms.design import Design, design_expansion, design_rotation, design_swap
from waveforms.design.crystal import CrystalTurn
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.model.layout import SAME, Layout, Well
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.statics import floquet_correction, made_traps, map_of
from waveforms.synthesis.planning.turns import Turn, crystal_turn, designed_turn

Fastest = Callable[[Well, float, Pair | None], Design]
"""Designs the fastest rotation of one ion from a well, by an angle, to dimensionless final frequencies."""

_TURN = 2 * math.pi


@dataclass(frozen=True, eq=False)
class TurnDesigner:
    experiment: Experiment
    model: TrapModel
    fastest: Fastest | None

    def swap(self, well: Well, duration: float, smoothness: int) -> Turn:
        self._require_makeable(well)
        unit, fixed = well.frequencies[0], map_of(self.model, well).has_fixed_trace
        design = design_swap(
            well.frequencies[1] / unit, unit * duration, smoothness=smoothness, fixed_trace=fixed
        )
        first, second = [3 * well.ions[0]], [3 * well.ions[0] + 1]
        return replace(designed_turn(well, design), end=(well,), kept=[(first, second), (second, first)])

    def way(self, well: Well, goal: Well, duration: float) -> Turn:
        """The shortest way round.

        A lone ion's slower mode stays the slower, and a crystal ends in its order.
        """
        if well.weak != goal.weak:
            goal = (
                goal.relabelled() if goal.weak else replace(goal.relabelled(), angle=goal.angle - math.pi / 2)
            )
        whole = math.pi if len(well.ions) == 1 else _TURN
        turn = goal.angle - well.angle + math.pi * (well.ions != goal.ions)
        # Where both ways are as short, the way back is taken.
        turn -= whole * round(turn / whole * (1 - 1e-9))
        # An isotropic trap has no axes to turn.
        still = abs(turn) < 1e-9 or (
            whole == math.pi and goal.has_curvature(replace(goal, angle=well.angle).curvature)
        )
        unchanged = not still and np.allclose(well.frequencies, goal.frequencies, rtol=SAME)
        found = self.turn(well, None if still else turn, None if unchanged else goal.frequencies, duration)
        return replace(found, end=(replace(found.end[0], frequencies=goal.frequencies, centre=goal.centre),))

    def turn(
        self,
        well: Well,
        angle: float | None,
        final: Pair | None,
        duration: float | None,
        smoothness: int = 0,
        root: int = 1,
    ) -> Turn:
        """With no `angle`, the axes are at rest."""
        end = replace(well, frequencies=final or well.frequencies, angle=well.angle + (angle or 0.0))
        for rest in (well, end):
            self._require_makeable(rest)
        fixed, unit = map_of(self.model, well).has_fixed_trace, well.frequencies[0]
        if final and fixed:
            final = scaled(final, math.hypot(*well.frequencies) / math.hypot(*final))
        if len(well.ions) > 1:
            assert duration is not None
            if end.weak != well.weak or well.degenerate or end.degenerate:
                raise InputError(
                    "the ions lie along the weaker axis, "
                    "so the same frequency must be the lower one at both ends."
                )
            first, last = ((min(pair), max(pair)) for pair in (well.frequencies, final or well.frequencies))
            turn = CrystalTurn(first, last, angle or 0.0, duration, smoothness, fixed)
            return crystal_turn(well, end, turn)
        ratio, ends = well.frequencies[1] / unit, final and scaled(final, 1 / unit)
        if duration is None:
            assert self.fastest and angle is not None
            design = self.fastest(well, angle, ends)
        elif angle is None and not fixed:
            design = design_expansion(ratio, unit * duration, ends or (1, ratio), smoothness=smoothness)
        else:
            options = {
                "root": root,
                "smoothness": smoothness,
                "final_frequencies": ends,
                "fixed_trace": fixed,
            }
            design = design_rotation(ratio, unit * duration, angle or 0.0, **options)  # type: ignore[arg-type]
        found = designed_turn(well, design)
        return replace(found, end=(replace(found.end[0], frequencies=end.frequencies),))

    def _require_makeable(self, well: Well) -> None:
        mapping = map_of(self.model, well)
        if not mapping.has_fixed_trace:
            return
        # The Floquet frequencies are exact, but need a trap that holds the ion.
        scale = math.sqrt(max(np.trace(mapping.makeable(well.curvature)), 0) / np.trace(well.curvature))
        near = replace(well, frequencies=scaled(well.frequencies, scale))
        if scale:
            curvature = mapping.makeable(near.curvature + floquet_correction(self.model, near)[0])
            made = made_traps(self.model, mapping.unbounded(curvature), Layout((near,)))[0].frequencies[0, :2]
            scale = math.hypot(*made) / math.hypot(*well.frequencies)
        if abs(scale - 1) > self.experiment.frequency_limit:
            first, second = scaled(well.frequencies, scale / _TURN)
            raise RefusedError(
                "the electrodes cannot change the in-plane trace, "
                "the sum of the squared frequencies. The nearest pair "
                f"that they can make is [{first / 1e3:.6g} kHz, {second / 1e3:.6g} kHz]. "
                "Ask for that, or change the RF amplitude.",
                "unreachable",
                {"nearest_frequencies_hz": [first, second]},
            )

    def shifted(self, well: Well, shift: Pair) -> Well:
        centre, calibration = (well.centre[0] + shift[0], well.centre[1] + shift[1]), self.model.calibration
        distance, radius = math.hypot(*centre), calibration.valid_radius
        if calibration.potentials:
            # The design takes the trap for a parabola.
            radius = radius or calibration.height / 10
        if distance and radius is None:
            raise InputError(
                "a translation needs to know how far from the RF null the calibration holds. "
                "Add `valid_radius` to the calibration."
            )
        if radius is not None and distance > radius:
            raise RefusedError(
                f"the translation ends {distance * 1e6:.3g} µm from the RF null, "
                f"and its design holds only within {radius * 1e6:.3g} µm "
                "(the calibration's `valid_radius`). Move the ion less far.",
                "beyond_calibration",
            )
        return replace(well, centre=centre)


def scaled(pair: Sequence[float], factor: float) -> Pair:
    return pair[0] * factor, pair[1] * factor
