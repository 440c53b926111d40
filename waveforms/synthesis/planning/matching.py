"""The basic move that each well makes between two layouts, or else the layouts to go through."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path

from waveforms.errors import RefusedError
from waveforms.model.layout import Layout, Well
from waveforms.synthesis.planning.guides import Carry, Guide
from waveforms.synthesis.planning.pairs import Split
from waveforms.synthesis.planning.turns import Reversal

Grouping = list[tuple[int, ...]]
"""The ions of each well, by rising position."""

SAME_PLACE = 5e-8
"""In m."""
_MOST_SHOWN = 6
# In heights of the ion: how far apart the wells of a suggested layout are at least.
_SPACING = 3


def basic_moves(start: Layout, end: Layout, axis: int, bias: float = 0.0) -> tuple[Guide, ...] | None:
    """A guide for each well or pair of wells. None if some well takes more than one move."""
    before, after = start.occupied, end.occupied
    guides: list[Guide] = []
    while before:
        first, last = before[0].lineup(axis), after[0].lineup(axis)
        wide = max(len(first), len(last))
        sources, goals = (wells[: 1 + (len(wells[0].ions) < wide)] for wells in (before, after))
        ends: dict[str, Any] = {"start": tuple(sources), "end": tuple(goals)}
        lineup, wanted = (
            tuple(ion for well in wells for ion in well.lineup(axis)) for wells in (sources, goals)
        )
        if lineup == wanted and first == last:
            guides.append(Carry(**ends))
        elif lineup == wanted:
            guides.append(Split(**ends, lineup=lineup, lower=min(len(first), len(last)), bias=bias))
        elif first == last[::-1] and abs(before[0].null[axis] - after[0].null[axis]) < SAME_PLACE:
            guides.append(Reversal(**ends))
        else:
            return None
        before, after = before[len(sources) :], after[len(goals) :]
    return (*guides, *_empty_moves(start, end, axis))


def _empty_moves(start: Layout, end: Layout, axis: int) -> Iterator[Carry]:
    """Empty wells between the same ions are carried in their order. Any others fade in or out."""

    def by_gap(layout: Layout) -> dict[int, list[Well]]:
        gaps: dict[int, list[Well]] = {}
        for well, below in zip(
            layout.wells, accumulate(len(well.ions) for well in layout.wells), strict=True
        ):
            gaps.setdefault(below, []).extend([] if well.ions else [well])
        return gaps

    after = by_gap(end)
    for gap, wells in by_gap(start).items():
        goals = after.get(gap, [])
        pairs = list(zip(wells, goals, strict=False))
        if len(wells) != len(goals):
            pairs = [
                (one, two)
                for one in wells
                for two in goals
                if abs(one.null[axis] - two.null[axis]) < SAME_PLACE
            ]
        yield from (Carry(start=(one,), end=(two,)) for one, two in pairs)


def several_moves(
    start: Layout, end: Layout, named: Mapping[str, Layout], axis: int, height: float
) -> RefusedError:
    """The refusal of a move that is not basic, with a way through the `named` layouts or else a new one."""
    fact = "this takes several moves, since each well can only be carried, split in two, merged, or reversed"
    layouts, names = [start, *named.values(), end], list(named)
    joined = [[basic_moves(one, two, axis) is not None for two in layouts] for one in layouts]
    previous, index = shortest_path(np.array(joined, float), indices=0, return_predecessors=True)[1], -1
    through: list[str] = []
    while (index := previous[index]) > 0:
        through.insert(0, names[index - 1])
    if through:
        return RefusedError(
            f"{fact}. Go through the layout {', then '.join(through)}.", "several_moves", {"through": through}
        )
    ways = _placed(start, end, axis, _SPACING * height)
    shown = [
        "  " + ", ".join(f"{well['ions']} at {well['position'].replace('um', 'µm')}" for well in wells)
        for wells in ways[:_MOST_SHOWN]
    ]
    more = [f"  and {len(ways) - _MOST_SHOWN} more, which `--json` lists"] * (len(ways) > _MOST_SHOWN)
    listed = "\n".join(shown + more)
    return RefusedError(
        f"{fact}. Go through these layouts in turn:\n{listed}", "several_moves", {"through": ways}
    )


def _placed(start: Layout, end: Layout, axis: int, spacing: float) -> list[list[dict[str, Any]]]:
    """The layouts between two, as an experiment file would give them."""
    first, last = ([well.lineup(axis) for well in layout.occupied] for layout in (start, end))
    places = [well.null[axis] for well in start.occupied]
    frequency, ways = f"{start.lowest_frequency / (2e3 * np.pi):.6g} kHz", []
    groupings = [first, *_groupings(first, last)]
    for before, grouping in pairwise(groupings):
        # A crystal is reversed where it is, and other wells are spread about where their ions were.
        if list(map(len, before)) != list(map(len, grouping)):
            was = np.repeat(places, list(map(len, before)))
            means = [part.mean() for part in np.split(was, np.cumsum(list(map(len, grouping)))[:-1])]
            spread = np.append(0, np.cumsum(np.maximum(np.diff(means), spacing)))
            places = np.round(spread + np.mean(means) - spread.mean(), 6).tolist()
        ways.append(
            [
                {
                    "ions": [ion + 1 for ion in ions],
                    "position": f"{place * 1e6:z.6g} um",
                    "frequency": frequency,
                }
                for ions, place in zip(grouping, places, strict=True)
            ]
        )
    reverses_last = list(map(len, groupings[-2])) == list(map(len, last))
    return ways if reverses_last else ways[:-1]


def _groupings(grouping: Grouping, goal: Grouping) -> Iterator[Grouping]:
    """Each a basic move from the one before, and ending in the `goal`. Neighbours change places in pairs."""
    rank = {ion: place for place, ion in enumerate(ion for ions in goal for ion in ions)}

    def backwards(ions: Sequence[int]) -> bool:
        return len(ions) > 1 and all(rank[one] > rank[two] for one, two in pairwise(ions))

    while True:
        if any(map(backwards, grouping)):
            yield (grouping := [ions[::-1] if backwards(ions) else ions for ions in grouping])
        lineup = [ion for ions in grouping for ion in ions]
        pairs: Grouping = []
        if lineup == list(rank):
            break
        while lineup:
            count = 1 + backwards(lineup[:2])
            pairs, lineup = [*pairs, tuple(lineup[:count])], lineup[count:]
        yield from _regrouped(grouping, pairs)
        grouping = pairs
    yield from _regrouped(grouping, goal)


def _regrouped(grouping: Grouping, goal: Grouping) -> Iterator[Grouping]:
    """Splits and merges that lead to a `goal` whose ions are in the same order."""
    lineup = [ion for ions in goal for ion in ions]
    cuts, wanted = ({0, *accumulate(map(len, groups))} for groups in (grouping, goal))
    while cuts != wanted:
        edges, busy = sorted(cuts), set[int]()
        for low, high in pairwise(edges):
            if inside := sorted(cut for cut in wanted if low < cut < high):
                cuts, busy = cuts | {inside[len(inside) // 2]}, busy | {low}
        for low, cut in pairwise(edges):
            if cut not in wanted and not busy & {low, cut}:
                cuts, busy = cuts - {cut}, busy | {low, cut}
        yield [tuple(lineup[low:high]) for low, high in pairwise(sorted(cuts))]
