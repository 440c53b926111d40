"""One line of the benchmarks' table."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    work: str
    ours: str
    beside: str
    result: str
    target: str
    met: bool

    def __str__(self) -> str:
        cells = (
            self.work,
            self.ours,
            self.beside,
            self.result,
            self.target,
            "met" if self.met else "**missed**",
        )
        return f"| {' | '.join(cells)} |"


HEADER = "| Work | trapwave | Beside | Result | Target | |\n|---|---|---|---|---|---|"


def faster(work: str, seconds: float, peer: str, peer_seconds: float, target: float) -> Row:
    ratio = peer_seconds / seconds
    beside = f"{peer}: {duration(peer_seconds)}"
    return Row(
        work, duration(seconds), beside, f"{ratio:.0f} times faster", f"{target:g} times", ratio >= target
    )


def duration(seconds: float) -> str:
    return f"{seconds * 1e3:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"
