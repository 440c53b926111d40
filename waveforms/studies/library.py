"""`Library`: named layouts and the moves between them, which play in any order without being built again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse.csgraph import shortest_path
from threadpoolctl import threadpool_limits

from hardware import rehearsal
from hardware.playlist import NamedMove
from waveforms.errors import InputError, RefusedError
from waveforms.experiment import Experiment
from waveforms.files.inputs.experiment_schema import WAIT
from waveforms.files.inputs.library_moves import Way, way_name
from waveforms.files.outputs.library_folder import read_library, write_library
from waveforms.files.text.encodings import PathLike
from waveforms.files.text.wording import offer, quoted
from waveforms.model.forecast import rough_forecast
from waveforms.model.heating import NOISES
from waveforms.model.trap_model import TrapModel
from waveforms.program import Program
from waveforms.shimming import Meeting
from waveforms.studies.joined_program import Entry, assembled, settled
from waveforms.studies.part_forecasts import excess, summary_entries
from waveforms.studies.shared_levels import SharedPart
from waveforms.synthesis.planning.protocol import shared_model, untimed_parts
from waveforms.synthesis.rounding.codes import DacLevels
from waveforms.version import __version__

_LISTED = ("total_error", "expected_quanta", "expected_quanta_median", "loss_chance", "peak_voltage")


@dataclass(frozen=True, eq=False, repr=False)
class Library:
    """`moves` has a `Program` for each pair of layouts' names, from and to. Those in `built` were not reused.

    A shimmed library keeps the one that it came from, `unshimmed`, unless it has been saved and loaded.
    """

    experiment: Experiment
    moves: Mapping[Way, Program]
    built: tuple[Way, ...] = ()
    unshimmed: Library | None = field(default=None)

    @property
    def layouts(self) -> list[str]:
        """The layouts that a move starts or ends in."""
        return list(dict.fromkeys(name for way in self.moves for name in way))

    @property
    def summary(self) -> dict[str, Any]:
        """The content of library-summary.json."""
        moves = [
            {
                "from": way[0],
                "to": way[1],
                "duration": len(program.volts) / program.rig.sample_rate,
                "built": way in self.built,
            }
            | {key: program.summary.get(key) for key in _LISTED}
            for way, program in self.moves.items()
        ]
        warnings = [
            warning if warning in self.experiment.warnings else f"{way_name(way)}: {warning}"
            for way, program in self.moves.items()
            for warning in program.summary["warnings"]
        ]
        return {
            "status": "ok",
            "layouts": self.layouts,
            "moves": moves,
            "shims": self._shims,
            "warnings": list(dict.fromkeys(warnings)),
            "version": __version__,
            "inputs": dict(self.experiment.hashes),
        }

    def route(self, start: str, end: str) -> list[str]:
        """The layouts on the quickest way from one to the other, with both of those."""
        names = self.layouts
        for name in (start, end):
            if name not in names:
                raise InputError(
                    f"{self.experiment.origin}: no move has the layout "
                    f"{quoted(name)}.{offer(str(name), names)}"
                )
        lengths = np.zeros((len(names), len(names)))
        for way, program in self.moves.items():
            lengths[names.index(way[0]), names.index(way[1])] = len(program.volts)
        previous = shortest_path(lengths, indices=names.index(start), return_predecessors=True)[1]
        route = [end]
        while route[0] != start:
            if (index := previous[names.index(route[0])]) < 0:
                raise InputError(
                    f"{self.experiment.origin}: no moves lead from {quoted(start)} to {quoted(end)}. Add "
                    "one to `moves`."
                )
            route.insert(0, names[index])
        return route

    @threadpool_limits.wrap(1)
    def sequence(self, order: Sequence[str], *, dry_run: bool = False) -> Program:
        """A program from the first layout through each other one in turn, by the quickest routes.

        A "wait" ends what one trigger plays. With `dry_run`, simulated instruments must play it as it is
        meant.
        """
        routes = self._routes(order)
        entries = [
            Entry(number, program, (SharedPart(program.playlist.parts[0]),), continues=bool(index))
            for number, route in enumerate(routes, 1)
            for index, program in enumerate(map(self.moves.__getitem__, pairwise(route)))
        ]
        dac = DacLevels(entries[0].program.playlist.levels)
        program = assembled(self._model, entries, dac, repeats=routes[0][0] == routes[-1][-1])
        summary, forecasts = dict(program.summary), list(program.summary["part_forecasts"])
        designs = untimed_parts(program.experiment, self._model)
        # Shims cancel a field that the model does not have.
        plain = self.unshimmed._joined_volts(routes) if self.unshimmed else program.parts
        for index, (route, design, volts) in enumerate(zip(routes, designs, plain, strict=True)):
            if len(route) > 2 and forecasts[index] and (self.unshimmed or not self._shims):
                floor = sum(self.moves[way].summary["total_error"] for way in pairwise(route))
                floor += sum(
                    forecasts[index]["expected_causes"].get(name, 0.0)
                    for name in (*NOISES, "nonlinearity", "interpolator")
                )
                whole = rough_forecast(self._model, volts, design.target, self.experiment.tolerances, floor)
                forecasts[index] = {**forecasts[index], **whole}
            if fault := excess(forecasts[index], self.experiment.expected_limit):
                raise RefusedError(
                    f"{self.experiment.origin}: {' -> '.join(route)} {fault}.", "expected_quanta"
                )
        summary["triggers"] = [
            {**trigger, "route": route, "expected_quanta": forecast.get("expected_quanta")}
            for trigger, route, forecast in zip(summary["triggers"], routes, forecasts, strict=True)
        ]
        summary |= summary_entries(forecasts) | ({"shims": self._shims} if self._shims else {})
        if dry_run:
            rehearsal.dry_run(program.rig, program.playlist)
        return replace(
            program, summary=summary, experiment=replace(program.experiment, origin=self.experiment.origin)
        )

    def shimmed(
        self, fields: Sequence[Mapping[str, Any]] | Mapping[str, Any] = (), *, bias: Any = None
    ) -> Library:
        """The library with every move as `Program.shimmed` makes it, and equal codes where they meet."""
        plain = self.unshimmed or (None if self._shims else self)

        def on(meeting: Meeting) -> dict[Way, Program]:
            programs = (plain or self).moves.items()
            return {way: program.shimmed_to_meet(meeting, fields, bias) for way, program in programs}

        moves = on(Meeting())
        if len({program.playlist.levels for program in moves.values()}) > 1:
            # The shims have passed the span that some generator was set to, and all moves need the wider one.
            volts = np.concatenate([program.volts for program in moves.values()])
            spare = np.ptp(volts, axis=0) / 50
            moves = on(Meeting(self._model.levels(volts.min(axis=0) - spare, volts.max(axis=0) + spare)))
        if bias is not None and not any(
            program.summary.get("quiet_field_window") for program in moves.values()
        ):
            raise InputError(
                f"{self.experiment.origin}: `bias` is for a split or a merge, and there is none. Remove it."
            )
        return Library(self.experiment, moves, (), plain)

    def export(self, folder: PathLike) -> None:
        """Write what `load_library` reads, the voltage table and any ARTIQ module. All appear, or none."""
        # A control system may start the next move at once, so each is written with its settling.
        records = {way: (program, program.playlist) for way, program in self.moves.items()}
        moves = [
            NamedMove(way_name(way), *way, settled(self._model, program.playlist.parts[0]))
            for way, program in self.moves.items()
        ]
        write_library(self.experiment, records, moves, self.summary, Path(folder))

    @cached_property
    def _model(self) -> TrapModel:
        return shared_model([move.experiment for move in self.moves.values()])

    @property
    def _shims(self) -> Mapping[str, Any] | None:
        return next((program.summary.get("shims") for program in self.moves.values()), None)

    def _routes(self, order: Sequence[str]) -> list[list[str]]:
        """The layouts that each trigger goes through."""
        if isinstance(order, str) or not order or order[0] == WAIT:
            raise InputError(
                'A sequence is a list of layouts that begins with the first, as in ["load", "gate"].'
            )
        routes = [self.route(order[0], order[0])]
        for name in order[1:]:
            if name == WAIT:
                routes.append(routes[-1][-1:])
            else:
                routes[-1] += self.route(routes[-1][-1], name)[1:]
        if not (routes := [route for route in routes if len(route) > 1]):
            raise InputError("Nothing moves in this sequence. List a second layout.")
        return routes

    def _joined_volts(self, routes: Sequence[Sequence[str]]) -> list[np.ndarray]:
        return [
            np.concatenate([settled(self._model, self.moves[way].volts) for way in pairwise(route)])
            for route in routes
        ]

    def __repr__(self) -> str:
        return f"<Library: {len(self.moves)} moves between {', '.join(self.layouts)}>"


def load_library(folder: PathLike) -> Library:
    """A library that `Library.export` wrote, with exactly its codes. Nothing is computed again."""
    experiment, records = read_library(Path(folder))
    return Library(
        experiment,
        {way: Program(**vars(record), playlist=playlist) for way, (record, playlist) in records.items()},
    )
