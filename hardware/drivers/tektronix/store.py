"""The AWG5200's lists of waveforms and sequences. Nothing here touches what a channel is playing."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from hardware.drivers.scpi import ScpiDriver, agrees
from hardware.drivers.tektronix.model import TOP_CODE
from hardware.drivers.tektronix.sequence import OWN_NAME, AwgSequence

# Under 2^20 bytes, above which USB transfers have been seen to hang.
PIECE = 250_000


def upload(unit: ScpiDriver, sequence: AwgSequence) -> None:
    name, tracks = sequence.name, len(sequence.steps[0].waveforms)
    # This comes first because it fails at once on a unit without the sequencing option.
    unit.send(f'SLIS:SEQ:NEW "{name}",{len(sequence.steps)},{tracks}', slow=True)
    for waveform, samples in sequence.waveforms.items():
        unit.send(f'WLIS:WAV:NEW "{waveform}",{len(samples)}', slow=True)
        for place, piece in _pieces(waveform, samples):
            unit.send_block(f"WLIS:WAV:DATA {place},", piece)
            unit.complete()
    commands = [f'SLIS:SEQ:EVEN:JTIM "{name}",IMM']
    for k, step in enumerate(sequence.steps, 1):
        head = f"SLIS:SEQ:STEP{k}"
        commands += [f'{head}:TASS{m}:WAV "{name}","{w}"' for m, w in enumerate(step.waveforms, 1)]
        commands += [
            f'{head}:{key} "{name}",{value}'
            for key, value in (("WINP", step.wait), ("RCO", step.count), ("GOTO", step.goto))
        ]
    unit.send(*commands)
    unit.complete()
    if (fault := first_difference(unit, sequence)) is not None:
        raise unit.failure(f"{fault} reads back different from what was sent. Check the link and try again.")


def first_difference(unit: ScpiDriver, sequence: AwgSequence) -> str | None:
    """Compares every step and every sample of a stored sequence with what it should be."""
    name = sequence.name
    if unit.ask_numbers(f'SLIS:SEQ:LENG? "{name}"') != [len(sequence.steps)]:
        return "the length of the sequence"
    accepted: dict[str, tuple[str, ...]] = {}
    for k, step in enumerate(sequence.steps, 1):
        head = f"SLIS:SEQ:STEP{k}"
        accepted |= {f'{head}:TASS{m}? "{name}"': (w,) for m, w in enumerate(step.waveforms, 1)}
        accepted[f'{head}:WINP? "{name}"'] = (step.wait,)
        accepted[f'{head}:RCO? "{name}"'] = ("ONCE", "1") if step.count == "ONCE" else (step.count,)
        accepted[f'{head}:GOTO? "{name}"'] = (step.goto, "1" if step.goto == "FIRS" else str(k + 1))
        accepted[f'{head}:EJIN? "{name}"'] = ("OFF",)
    for (query, words), reply in zip(accepted.items(), unit.ask(*accepted), strict=True):
        if not any(agrees(reply, word) for word in words):
            return query
    lengths = unit.ask_numbers(*(f'WLIS:WAV:LENG? "{waveform}"' for waveform in sequence.waveforms))
    for (waveform, samples), length in zip(sequence.waveforms.items(), lengths, strict=True):
        if length != len(samples) or not all(_holds(unit, *piece) for piece in _pieces(waveform, samples)):
            return f"the waveform {waveform}"
    return None


def delete_unused(unit: ScpiDriver, assigned: set[str]) -> None:
    """Frees what earlier uploads left. Deleting anything that a channel uses would stop the instrument."""

    def unused(name: str) -> bool:
        match = OWN_NAME.match(name)
        return match is not None and match[0] not in assigned and name.isascii() and name.isidentifier()

    (count,) = unit.ask_numbers("SLIS:SIZE?")
    sequences = unit.ask(*(f"SLIS:NAME? {k + 1}" for k in range(int(count))))
    waveforms = [name.strip() for name in unit.ask("WLIS:LIST?")[0].split(",")]
    unit.send(
        *(f'SLIS:SEQ:DEL "{name}"' for name in sequences if unused(name)),
        *(f'WLIS:WAV:DEL "{name}"' for name in waveforms if unused(name)),
        slow=True,
    )


def _pieces(waveform: str, samples: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for start in range(0, len(samples), PIECE):
        piece = samples[start : start + PIECE]
        yield f'"{waveform}",{start},{len(piece)}', piece


def _holds(unit: ScpiDriver, place: str, piece: np.ndarray) -> bool:
    stored = np.frombuffer(unit.link.query_block(f"WLIS:WAV:DATA? {place}", piece.nbytes), "<f4")
    with np.errstate(all="ignore"):  # damaged bytes can spell any float
        return bool(np.all(np.abs(stored - piece) < 0.01 / TOP_CODE))
