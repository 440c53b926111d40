"""The tuning of one part as a JSON file, with every round so far."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.errors import InputError
from waveforms.files.text.writing import atomic_write

FORMAT = 1
STATE = "tuning.json"


@dataclass(frozen=True, eq=False)
class Effect:
    """What a waveform does in the model: it adds the `kick` (modes,) to the base's displacements.

    Each of the rig's errors that are being inferred adds its column of `slopes` (modes, errors). Rounding
    and the DAC's nonlinearity add a displacement that no other waveform shares: `scatter` (modes,) quanta.
    """

    kick: ComplexArray
    slopes: ComplexArray
    scatter: Array


@dataclass(frozen=True, eq=False)
class Round:
    """The `effects` of its probes, and the readings (probes, modes) as they were told."""

    effects: tuple[Effect, ...]
    quanta: Array
    sigma: Array


@dataclass(frozen=True, eq=False)
class KickPlan:
    """Kicks take the `last` samples of the move, which is made longer by `extra` samples.

    By mode, slowest first: `reach` is the largest kick that the channels make, `expected` the displacement
    and `floors` the other quanta that the tolerances suggest, and modes with the same number in `groups` may
    be mistaken for each other. A unit kick of mode j strays into mode i by `crosstalk[i][j]`. If `inferring`,
    some mode is excited that no channel can push. In a crystal, the square of a kick strays too, by
    `second_order[i][j]`.
    """

    last: int
    extra: int
    inferring: bool
    reach: list[float]
    expected: list[float]
    floors: list[float]
    groups: list[int]
    crosstalk: list[list[float]]
    second_order: list[list[float]] | None = None


@dataclass(frozen=True, eq=False)
class TuningState:
    """The tuning of `part` (from 0) of the base program with this `fingerprint`.

    `trusted` has the quanta and their sigma (2, probes, modes) of all `rounds` that the fit uses, and NaN
    for those set aside. The probes that have been `asked` for await their readings. The rounds of all parts
    are counted together, from 1: `numbers` has those of this part's `rounds`, and then that of `asked`.
    """

    fingerprint: str
    part: int
    plan: KickPlan
    trusted: Array
    rounds: tuple[Round, ...] = ()
    asked: tuple[Effect, ...] = ()
    warnings: tuple[str, ...] = ()
    numbers: tuple[int, ...] = ()

    @property
    def effects(self) -> list[Effect]:
        """Of all probes that have been read."""
        return [effect for past in self.rounds for effect in past.effects]


def write_state(state: TuningState, folder: Path, name: str = STATE) -> None:
    content = {
        "format": FORMAT,
        "fingerprint": state.fingerprint,
        "part": state.part + 1,
        "plan": asdict(state.plan),
        "rounds": [
            {
                "probes": list(map(_entry, past.effects)),
                "quanta": _rows(past.quanta),
                "sigma": _rows(past.sigma),
            }
            for past in state.rounds
        ],
        "trusted": {"quanta": _rows(state.trusted[0]), "sigma": _rows(state.trusted[1])},
        "asked": list(map(_entry, state.asked)),
        "warnings": list(state.warnings),
        "numbers": list(state.numbers),
    }
    with atomic_write(folder / name) as stream:
        stream.write(json.dumps(content, indent=1, allow_nan=False) + "\n")


def read_state(folder: Path, name: str = STATE) -> TuningState:
    path = folder / name
    try:
        content = json.loads(path.read_bytes())
        if content["format"] == FORMAT:
            return _state(content)
    except (OSError, ValueError, KeyError, TypeError, IndexError, RecursionError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise InputError(
            f"{path}: this is not the whole state of a tuning ({cause}). Restore it from a copy, or start "
            "again in another folder."
        ) from None
    raise InputError(
        f"{path}: it has format {content['format']}, and this version reads format {FORMAT}. "
        "Upgrade trapwave."
    )


def _state(content: dict[str, Any]) -> TuningState:
    plan = KickPlan(**content["plan"])
    modes = len(plan.reach)
    if np.array([plan.reach, plan.expected, plan.floors, plan.groups, *plan.crosstalk], float).shape != (
        4 + modes,
        modes,
    ):
        raise ValueError("its plan is not for one number of modes")

    def effect(entry: dict[str, Any]) -> Effect:
        kick, slopes, scatter = (
            np.array(entry[key], float).reshape(modes, -1) for key in ("kick", "slopes", "scatter")
        )
        return Effect(kick.view(complex)[:, 0], slopes.view(complex), scatter[:, 0])

    def readings(stored: dict[str, Any], probes: int) -> Array:
        return np.array([stored["quanta"], stored["sigma"]], float).reshape(2, probes, modes)

    rounds = tuple(
        Round(tuple(map(effect, entry["probes"])), *readings(entry, len(entry["probes"])))
        for entry in content["rounds"]
    )
    count = len(rounds) + bool(content["asked"])
    # A file without numbers is from a tuning of one part.
    numbers = tuple(map(int, content.get("numbers", range(1, count + 1))))
    if len(numbers) != count:
        raise ValueError("its rounds and their numbers differ")
    return TuningState(
        str(content["fingerprint"]),
        int(content["part"]) - 1,
        plan,
        readings(content["trusted"], sum(len(past.effects) for past in rounds)),
        rounds,
        tuple(map(effect, content["asked"])),
        tuple(map(str, content["warnings"])),
        numbers,
    )


def _entry(effect: Effect) -> dict[str, Any]:
    return {
        name: np.stack([array.real, array.imag], axis=-1).tolist()
        for name, array in (("kick", effect.kick), ("slopes", effect.slopes))
    } | {"scatter": effect.scatter.tolist()}


def _rows(values: Array) -> list[list[float | None]]:
    return [[None if np.isnan(value) else value for value in row] for row in values.tolist()]
