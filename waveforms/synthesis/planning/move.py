"""From one layout to another: what each well does, and the voltages that would make it so."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import make_interp_spline
from scipy.sparse.csgraph import connected_components

from waveforms.arrays import Array
from waveforms.model.layout import Layout
from waveforms.model.route import Route
from waveforms.model.secular import LocalResponse
from waveforms.model.target import Promise
from waveforms.model.trap_model import TrapModel
from waveforms.synthesis.planning.course import Course, solve_course
from waveforms.synthesis.planning.guides import Guide, Setting, Style, smooth_step
from waveforms.synthesis.planning.pairs import Split
from waveforms.synthesis.planning.passages import Passage
from waveforms.synthesis.planning.statics import floquet_correction, map_of, rest_of
from waveforms.synthesis.planning.turns import Turn

# The voltages are solved at `_FEWEST_KNOTS` moments, or at more for a long way, and splined between them.
_FEWEST_KNOTS, _KNOTS_PER_HEIGHT = 161, 30
# The field changes quickly in a junction.
_KNOTS_PER_STRIDE = 7
# A schedule hurries through parts of a split, where the splines' errors would drive the ions.
_SCHEDULED_KNOTS = 561
# The axial modes of two wells may mix if their frequencies come within this share.
_ALIKE = 0.01


@dataclass(frozen=True, eq=False, kw_only=True)
class Move:
    """A change from the layout `start` to the layout `end` along the lab `axis`, unless it is only `held`.

    Each of the `guides` leads one well, or two that part or meet. `step` is its place in the protocol, from
    0. The voltages are found when first used, since a check needs only the ends.
    """

    model: TrapModel
    axis: int
    start: Layout
    end: Layout
    duration: float
    guides: tuple[Guide, ...]
    smoothness: int = 0
    style: Style = field(default_factory=Style)
    held: bool = False
    step: int = 0

    @property
    def turn(self) -> Turn | None:
        """The guide that gives its terms as an M(t), if one does."""
        return next((guide for guide in self.guides if isinstance(guide, Turn)), None)

    @property
    def exact_turn(self) -> Turn | None:
        """The same, if there is no other well whose terms must be weighed against its own."""
        return self.turn if self.start.exact_well and self.end.exact_well else None

    @property
    def is_free(self) -> bool:
        return all(guide.is_free for guide in self.guides)

    @property
    def splits(self) -> list[Split]:
        return [guide for guide in self.guides if isinstance(guide, Split)]

    @property
    def passages(self) -> list[Passage]:
        return [guide for guide in self.guides if isinstance(guide, Passage)]

    @property
    def turned(self) -> float:
        """By how much a well's axes really turn, in radians."""
        return self.turn.turned if self.turn else 0.0

    @cached_property
    def promise(self) -> Promise | None:
        """What each well promises, but the modes of like wells may mix. None for a user's table."""
        ions, groups = self.model.ions, [guide.mode_groups(self.axis) for guide in self.guides]
        if None in groups:
            return None
        if self.held and len(self.start.wells) == 1:
            return Promise.of(3 * len(ions), [([mode], [mode]) for mode in range(3 * len(ions))])
        owners = np.array([index for index, listed in enumerate(groups) for _ in listed or ()])
        flat = [group for listed in groups for group in listed or ()]
        if not flat:
            return Promise.of(3 * len(ions), [])
        # Frequencies that differ in one sense at the start and in the other at the end cross on the way.
        first, last = (
            [layout.mode_frequencies(ions)[group[end]] for group in flat]
            for end, layout in enumerate((self.start, self.end))
        )
        lowest, highest = (
            np.array([[pick(modes) for modes in side] for side in (first, last)]) for pick in (min, max)
        )
        above = (lowest[:, :, None] > (1 + _ALIKE) * highest[:, None]).all(axis=0)
        known = np.isfinite(lowest).all(axis=0)
        _, labels = connected_components(
            ~above & ~above.T & np.outer(known, known) & (owners[:, None] != owners)
        )
        merged = [[flat[index] for index in np.flatnonzero(labels == label)] for label in np.unique(labels)]
        return Promise.of(
            3 * len(ions),
            [
                ([mode for one, _ in part for mode in one], [mode for _, two in part for mode in two])
                for part in merged
            ],
        )

    def restyled(self, duration: float, style: Style) -> Move:
        """The same move, made another way in another time."""
        guides = tuple(guide.retimed(duration, style) for guide in self.guides)
        return replace(self, duration=duration, style=style, guides=guides)

    def unbiased(self) -> Move:
        guides = (replace(guide, bias=0.0) if isinstance(guide, Split) else guide for guide in self.guides)
        return replace(self, guides=tuple(guides)) if any(split.bias for split in self.splits) else self

    def volts(self, time: Array) -> Array:
        """The channel voltages (n, channels) at times (n,) within it. An exact turn's ignore the limits."""
        if not (turn := self.exact_turn):
            return self._between(self._course.volts, time)
        mapping, share = map_of(self.model, turn.start[0]), smooth_step(time / self.duration)
        first, last = (floquet_correction(self.model, well) for well in (*turn.start, *turn.end))
        curvature, push = (
            one + np.multiply.outer(share, two - one) for one, two in zip(first, last, strict=True)
        )
        return mapping.unbounded(
            mapping.makeable(turn.profile(time) + curvature), push=turn.push(time) + push
        )

    def positions(self, time: Array) -> Array:
        """The ions' designed positions (n, ions, 3)."""
        return self._between(self._course.positions, time)

    def curvature(self, time: Array) -> Array:
        """M (n, 2, 2) in the protocol's plane: that of the well that turns, or else at the first ion."""
        return self.turn.profile(time) if self.turn else self._between(self._first_curvature, time)

    @cached_property
    def _first_curvature(self) -> Array:
        course, plane = self._course, list(self.start.wells[0].plane)
        return LocalResponse.at(self.model, course.positions[:, 0]).made(course.volts)[1][:, plane][
            ..., plane
        ]

    def _between(self, values: Array, time: Array) -> Array:
        spline = make_interp_spline(np.linspace(0, 1, len(values)), values, k=min(5, len(values) - 1))
        return spline(np.clip(time / self.duration, 0, 1))

    @cached_property
    def setting(self) -> Setting:
        first, last = (rest_of(self.model, self.axis, layout) for layout in (self.start, self.end))
        route = Route(self.model.cells, self.axis)
        return Setting(self.model, route, (first, last), self.duration, self.style, self.smoothness)

    @cached_property
    def _course(self) -> Course:
        model, (first, last) = self.model, self.setting.rests
        if self.held:
            return Course(np.array([first.volts] * 2), np.array([first.positions] * 2))
        reach = np.abs(last.positions - first.positions).max() / model.calibration.height
        count = max(
            _SCHEDULED_KNOTS if self.style.schedule else _FEWEST_KNOTS,
            math.ceil(_KNOTS_PER_HEIGHT * reach),
            len(self.turn.knots) if self.turn else 0,
            *(_KNOTS_PER_STRIDE * len(passage.way.knots) for passage in self.passages),
        )
        return solve_course(self.setting, self.guides, count)
