"""From the moves of a protocol to DAC codes. Each move is compiled alone, between fixed end codes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from calibrations.errors import UnstableTrapError
from waveforms.arrays import Array, cubic_between
from waveforms.experiment import Experiment
from waveforms.model.ensemble import Ensemble, is_quick
from waveforms.model.trap_model import TrapModel
from waveforms.progress import Progress
from waveforms.synthesis.attempts import Attempt, attempts
from waveforms.synthesis.correction import corrected
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.compensation import ARRIVED, Compensated, compensate
from waveforms.synthesis.optimising.metric import Effects
from waveforms.synthesis.optimising.refinement import Objective, refine
from waveforms.synthesis.optimising.robust import Effort, Search, has_errors_to_withstand, least_quanta
from waveforms.synthesis.optimising.starts import QUIET, Choices, StartSearch
from waveforms.synthesis.planning.sampling import SampledMove, with_ends
from waveforms.synthesis.planning.statics import made_traps
from waveforms.synthesis.planning.trajectory import Trajectory
from waveforms.synthesis.quantised import GOAL, Outcome, QuantisedMove, QuantisedProgram
from waveforms.synthesis.rounding.quantiser import Quantiser

_CODES_KEPT_CLEAR = 6
# Some generators fit their levels to the waveform's span. This share of the span is added on either side: for
# a designed M(t), for a move that is reshaped, and for a second try if a move fails.
_HEADROOM, _RESHAPING_HEADROOM, _AMPLE_HEADROOM = 0.1, 0.3, 2.0
# The budgets of the search for a start and of the robust search, for each ion, in the units of `pass_work`.
# They come to about one and two seconds. A stated `robust` multiplies the second by `_ROBUST_WORK`.
_START_WORK, _SEARCH_WORK, _ROBUST_WORK = 2e5, 4e5, 6
_ROBUST_QUANTA = 2e-5


def refine_and_round(
    experiment: Experiment,
    parts: Sequence[Trajectory],
    plain: QuantisedProgram,
    confining: bool,
    progress: Progress,
    searching: bool = True,
) -> QuantisedProgram:
    """Compile all moves to codes.

    If `confining`, the refinement keeps the trap so. Without `searching`, it only meets the error limit.
    """
    model, moves = plain.quantiser.model, plain.quantiser.moves
    compilers = [MoveCompiler(experiment, model, move, confining, searching, progress) for move in moves]
    reshapes = experiment.extra_time is not None or any(move.trajectory.is_free for move in moves)
    spans = [compiler.span for compiler in compilers]
    program = None
    for headroom in (_RESHAPING_HEADROOM if reshapes else _HEADROOM, _AMPLE_HEADROOM):
        quantiser = Quantiser.around(model, moves, spans, headroom)
        if program and (program.unrounded_error < 1e-6 or quantiser.dac == program.quantiser.dac):
            break
        tried = QuantisedProgram(
            quantiser, tuple(one.compile(quantiser, k) for k, one in enumerate(compilers))
        )
        program = tried if not program or tried.error < program.error / 2 else program
        if program.error < experiment.error_limit / (1 if reshapes else 100) or program.late_line is not None:
            break
    assert program
    return corrected(experiment, program, parts, progress) if program.error < 1 else program


def sample_plainly(model: TrapModel, moves: Sequence[SampledMove]) -> QuantisedProgram:
    """The design as it is, rounded to the nearest codes."""
    quantiser = Quantiser.around(model, moves, [move.wanted for move in moves], 0.0)
    wanted = (quantiser.rippled(index, move.wanted) for index, move in enumerate(moves))
    return QuantisedProgram(
        quantiser,
        tuple(QuantisedMove.nearest(quantiser, index, volts, 1) for index, volts in enumerate(wanted)),
    )


@dataclass(frozen=True, eq=False)
class _Beginning:
    """Where an attempt begins: the design `move`, its `compensated` samples, and what a `bias` adds."""

    move: SampledMove
    compensated: Compensated
    choices: Choices | None = None
    quanta: float | None = None
    bias: Array | float = 0.0


@dataclass(frozen=True, eq=False)
class MoveCompiler:
    experiment: Experiment
    model: TrapModel
    move: SampledMove
    confining: bool
    searching: bool
    progress: Progress
    _beginnings: dict[tuple[str, float], _Beginning | None] = field(default_factory=dict)

    @cached_property
    def attempts(self) -> list[Attempt]:
        return attempts(self.experiment, self.model, self.move)

    @property
    def span(self) -> Array:
        """The samples that the DAC's levels must cover."""
        if self.move.is_hold:
            return self.move.wanted
        return next(filter(None, map(self._beginning, self.attempts))).compensated.samples

    def compile(self, quantiser: Quantiser, index: int) -> QuantisedMove:
        """The best of the attempts that are needed, with the record of all of them."""
        if self.move.is_hold:
            return QuantisedMove.nearest(quantiser, index, self.move.wanted, 0)
        best, record = None, []
        for attempt in self.attempts:
            if not (reason := attempt.reason(best) if best else "the first") or not (
                begun := self._beginning(attempt)
            ):
                continue
            found, search = self._compiled(quantiser, index, begun)
            if kept := best is None or _is_better(found, best, self.experiment.error_limit):
                best = found
            record.append(
                Outcome(
                    attempt.way,
                    attempt.allowance,
                    reason,
                    found.error,
                    kept,
                    begun.choices,
                    begun.quanta,
                    search,
                )
            )
        assert best
        return replace(best, attempts=tuple(record))

    def _beginning(self, attempt: Attempt) -> _Beginning | None:
        if (key := (attempt.way, attempt.allowance)) not in self._beginnings:
            self._beginnings[key] = self._begin(attempt)
        return self._beginnings[key]

    def _begin(self, attempt: Attempt) -> _Beginning | None:
        move = self.move
        length = math.floor((move.trajectory.duration + attempt.allowance) / self.model.period + 1e-9)
        if attempt.way == "smooth":
            return self._smoothest(length)
        start = self._compensated(move, length)
        if attempt.way == "slower" and length > len(start.samples):
            start = self._compensated(move := _slowed(move, length - len(start.samples)), length)
        if attempt.way != "quickest" and (spare := length - len(start.samples)) > 0:
            samples = np.pad(start.samples, ((spare // 2, spare - spare // 2), (0, 0)), "edge")
            start = replace(start, samples=samples, lead=start.lead + spare // 2)
        return _Beginning(move, start)

    def _smoothest(self, length: int) -> _Beginning | None:
        self.progress("Choosing a smooth start", 0.0)
        search = StartSearch(
            self.model,
            self.move,
            max(length, len(self.move.wanted)),
            self.experiment.tolerances,
            self.experiment.error_limit,
        )
        if not (found := search.best(self._work(_START_WORK), insistent=self.searching)):
            return None
        start, quanta = found
        begun = _Beginning(start.move, start.compensated, start.choices, quanta)
        if not any(split.bias for move in self.move.trajectory.moves for split in move.splits):
            return begun
        # The searches would undo a bias, which is meant for a field that they do not know.
        biased = search.start(start.choices, biased=True)
        return replace(begun, bias=biased.compensated.samples - start.compensated.samples) if biased else None

    def _compensated(self, move: SampledMove, length: int) -> Compensated:
        limits, spare = (
            Limits.of(self.model.wiring.tightened(0.01), self.model.period),
            max(length - len(move.wanted), 0),
        )
        judged = len(move.positions) > 1 and is_quick(self.model, length)
        effects, error_of = self._effects(move), self._error if judged else None
        return compensate(self.model, move.wanted, effects, limits, self._frequencies.max(), spare, error_of)

    def _error(self, samples: Array) -> float:
        try:
            return float(
                (
                    Ensemble(self.model.coarse, samples, self.move.trajectory.target).nominal.residuals ** 2
                ).sum()
            )
        except UnstableTrapError:
            return math.inf

    def _compiled(
        self, quantiser: Quantiser, index: int, begun: _Beginning
    ) -> tuple[QuantisedMove, Search | None]:
        start, dac, experiment = begun.compensated, quantiser.dac, self.experiment
        rippled = quantiser.rippled(index, start.samples)
        lead, search = 1 + start.lead, None
        unrefined = replace(
            QuantisedMove.nearest(quantiser, index, rippled + begun.bias, lead), pressed=start.pressed
        )
        if start.unsettled.max() > ARRIVED:
            return replace(unrefined, late_line=int(start.unsettled.argmax())), None
        limits = dac.volt_limits(quantiser.limits).narrowed(_CODES_KEPT_CLEAR * dac.steps)
        pressed = limits.narrowed(2 * dac.steps).pressed
        samples = pressed(with_ends(rippled, *dac.volts(quantiser.ends[index])))
        effects, target = self._effects(begun.move).later(start.lead), self.move.trajectory.target
        objective = Objective(self.model, target, limits, effects, self._frequencies, self.confining)
        reshaped = self.move.trajectory.is_free or experiment.extra_time is not None
        robust = reshaped and has_errors_to_withstand(objective, experiment.tolerances)
        # In a junction the search needs the full model, which takes minutes.
        robust &= not self.model.in_junctions or experiment.extra_time is not None
        quick = is_quick(self.model, len(samples)) or not reshaped
        find = partial(
            least_quanta,
            tolerances=experiment.tolerances,
            levels=dac.levels,
            effort=self._effort,
            progress=self.progress,
        )
        try:
            # A short move starts with large errors and needs refining first. A long one is nearly adiabatic
            # already.
            iterate = refine(objective, samples, GOAL, self.progress) if quick else None
            samples = iterate.samples if iterate else samples
            if robust and self.searching and (not iterate or iterate.error < experiment.error_limit):
                search = find(objective, samples, iterate)
                samples, iterate = search.samples, search.refined
            if np.any(begun.bias):
                samples = pressed(samples + begun.bias)
                iterate = iterate and refine(objective, samples, GOAL)
            self.progress("Choosing codes", index / len(quantiser.moves))
            if iterate:
                found = QuantisedMove.rounded(quantiser, index, iterate, lead, robust)
            else:
                found = QuantisedMove.closed(
                    quantiser, index, objective, samples, lead, experiment.error_limit
                )
        except UnstableTrapError:
            return unrefined, search
        return replace(found, pressed=start.pressed, reshaped=reshaped), search

    @property
    def _effort(self) -> Effort:
        robust = self.experiment.extra_time is not None
        work = self._work(_SEARCH_WORK) * (_ROBUST_WORK if robust else 1)
        return Effort(_ROBUST_QUANTA if robust else QUIET, work, GOAL, self.experiment.error_limit)

    def _work(self, per_ion: float) -> float:
        return per_ion * (0.5 + len(self.model.ions))

    @cached_property
    def _frequencies(self) -> Array:
        """The frequencies of a lone ion in each well at the two ends, in rad/s."""
        ends = zip(self.move.wanted[[0, -1]], self.move.trajectory.target.traps, strict=True)
        return np.ravel([well.frequencies for end in ends for well in made_traps(self.model, *end)])

    def _effects(self, move: SampledMove) -> Effects:
        return Effects.of(self.model, move, self._frequencies.min())


def _is_better(found: QuantisedMove, best: QuantisedMove, limit: float) -> bool:
    """More time must buy half the error, or as good an error with clearly less swing."""
    if best.late_line is not None or found.error < limit <= best.error:
        return True
    steadier = found.swing < 0.7 * best.swing and found.error < max(1e-6, best.error)
    return steadier or found.error < best.error / 2


def _slowed(move: SampledMove, spare: int) -> SampledMove:
    """The same way in `spare` more samples, with a gentle start and end."""
    count = len(move.wanted)
    share = np.linspace(0, 1, count + spare)
    # This warping of time never makes the move faster than its design.
    place = (count - 1) * (share - min(spare / count, 1.0) * np.sin(2 * np.pi * share) / (2 * np.pi))
    positions = cubic_between(move.positions, place) if len(move.positions) > 1 else move.positions
    return replace(move, wanted=cubic_between(move.wanted, place), positions=positions)
