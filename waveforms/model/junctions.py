"""The network of a chip's channels: its arms, junctions and bends, as the RF field shows them.

The network grows from the calibration's null. The point of a channel that is farthest from it is joined to it
by the cheapest way, again and again. Where a way meets the network there is a junction.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from calibrations.commissioning.fitted import as_drawn
from calibrations.geometry import SurfacePotentials
from waveforms.arrays import Array
from waveforms.model.channels import LARGEST_MAP, NO_CHANNEL, ChannelMap
from waveforms.model.field import Cells

# All in heights of the ion: how near a channel's point is to an RF null, the shortest arm, and the distance
# from a junction or a bend at which the directions are taken.
_ON_NULL, _SHORTEST_ARM, _REACH = 0.17, 2.0, 2.0
# In radians: the least turn of a bend, which is also how far the bar of a T may be from straight.
_BEND = np.radians(25)


@dataclass(frozen=True)
class Junction:
    """A "T", "X", "Y", "star" or "bend" at a `position` (m), whose arms leave in the `directions` (rad)."""

    kind: str
    position: tuple[float, float]
    directions: tuple[float, ...]


@dataclass(frozen=True, eq=False)
class Network:
    """`channels` are curves (n, 2) in m, good to about an eighth of the ion's height.

    `ends` (n, 2) are free.
    """

    channels: tuple[Array, ...]
    junctions: tuple[Junction, ...]
    ends: Array


def find_network(cells: Cells) -> Network:
    """The channels that are connected with the calibration's null, as far as its electrodes reach."""
    height, found = cells.calibration.height, ChannelMap.of(cells, *_extent(cells))
    plane = found.plane / height
    passable = found.distances < NO_CHANNEL
    graph = found.graph.multiply(passable[:, None]).multiply(passable).tocsr()
    graph.eliminate_zeros()
    origin = int(np.linalg.norm(found.plane - cells.calibration.origin[:2], axis=1).argmin())
    reachable = np.isfinite(dijkstra(graph, False, origin))
    candidates, ways, network = np.flatnonzero(reachable & (found.distances < _ON_NULL)), [], [origin]
    while (
        len(candidates)
        and (gaps := cdist(plane[candidates], plane[network]).min(axis=1)).max() > _SHORTEST_ARM
    ):
        towards = dijkstra(graph, False, network, True, min_only=True)[1]
        # The point nearest to the null among the farthest ones is in the middle of the channel.
        way = [candidates[(gaps - 4 * found.distances[candidates]).argmax()]]
        while towards[way[-1]] >= 0:
            way.append(towards[way[-1]])
        ways.append(way)
        network = sorted({*network, *way})
    curves = [gaussian_filter1d(plane[way], 1.5, axis=0, mode="nearest") for way in ways]
    feet = plane[[way[-1] for way in ways]]
    groups = connected_components(cdist(feet, feet) < _REACH)[1] if ways else np.empty(0, int)
    places = [feet[groups == group].mean(axis=0) for group in np.unique(groups)]
    forks = [place for place in places if len(_directions(place, plane[network])) > 2]
    places = [
        _centre(_centre(place, plane[network]), plane[network])
        for place in forks + _bends(plane[network], forks)
    ]
    ends = [
        point
        for point in plane[[origin, *(way[0] for way in ways)]]
        if len(_directions(point, plane[network])) < 2
    ]
    junctions = []
    for place in places:
        directions = _directions(place, plane[network])
        x, y = height * place
        junctions.append(Junction(_kind(directions), (float(x), float(y)), tuple(directions.tolist())))
    return Network(
        tuple(height * curve for curve in curves), tuple(junctions), height * np.reshape(ends, (-1, 2))
    )


def _extent(cells: Cells) -> Array:
    """The corners (2, 2) of the map.

    On outlines it ends where the electrodes that are not the outermost do.
    """
    calibration, drawn = cells.calibration, as_drawn(cells.calibration.potentials)
    corners = calibration.origin[:2] + LARGEST_MAP / 2 * calibration.height * np.array([[-1], [1]])
    if not isinstance(drawn, SurfacePotentials):
        return corners
    outlines = [
        np.concatenate([shape.probes() for shape in shapes]) for shapes in drawn.outlines.values() if shapes
    ]
    middles = np.array(
        [calibration.origin[:2], *((points.min(axis=0) + points.max(axis=0)) / 2 for points in outlines)]
    )
    # Whole heights from the null, so that the map has points on the trap's axis.
    reach = (
        np.array([middles.min(axis=0), middles.max(axis=0)]) - calibration.origin[:2]
    ) / calibration.height
    return np.clip(
        calibration.origin[:2] + (np.rint(reach) + np.array([[-1], [1]])) * calibration.height, *corners
    )


def _arms(place: Array, network: Array) -> list[Array]:
    """The points (n, 2) of each channel that leaves a `place`, about `_REACH` from it."""
    ring = network[np.abs(np.linalg.norm(network - place, axis=1) / _REACH - 1.1) < 0.35]
    labels = connected_components(cdist(ring, ring) < 0.6)[1] if len(ring) else np.empty(0, int)
    return [ring[labels == label] for label in np.unique(labels)]


def _directions(place: Array, network: Array) -> Array:
    offsets = np.reshape([arm.mean(axis=0) - place for arm in _arms(place, network)], (-1, 2))
    return np.sort(np.arctan2(offsets[:, 1], offsets[:, 0]).round(2) % (2 * np.pi))


def _centre(place: Array, network: Array) -> Array:
    """Where the lines along the arms come nearest to meeting."""
    arms = _arms(place, network)
    normals = np.array([np.linalg.svd(arm - arm.mean(axis=0))[2][1] for arm in arms])
    offsets = [normal @ arm.mean(axis=0) for normal, arm in zip(normals, arms, strict=True)]
    centre = np.linalg.lstsq(normals, offsets)[0]
    return centre if np.linalg.norm(centre - place) < _REACH / 2 else place


def _turn(one: float, two: float) -> float:
    """The angle by which an ion turns, if it comes by one arm and leaves by the other."""
    return abs(abs(one - two) - np.pi)


def _bends(network: Array, forks: list[Array]) -> list[Array]:
    """The sharpest point of each bend."""
    turns = [_turn(*found) if len(found := _directions(point, network)) == 2 else 0.0 for point in network]
    bends: list[Array] = []
    for index in np.argsort(turns)[::-1]:
        if turns[index] > _BEND and all(
            np.linalg.norm(network[index] - other) > 2 * _REACH for other in forks + bends
        ):
            bends.append(network[index])
    return bends


def _kind(directions: Array) -> str:
    if len(directions) == 3:
        return "T" if min(_turn(*pair) for pair in combinations(directions, 2)) < _BEND else "Y"
    return {2: "bend", 4: "X"}.get(len(directions), "star")
