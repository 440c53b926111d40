"""Prints the table of speeds. Name some of its parts to run only those."""

from __future__ import annotations

import sys
from collections.abc import Callable

from benchmarks import design, scaling, scoring, solver, startup, transport, upload
from benchmarks.row import HEADER, Row

PARTS: dict[str, Callable[[], list[Row]]] = {
    "design": design.rows,
    "solver": solver.rows,
    "scoring": scoring.rows,
    "transport": transport.rows,
    "startup": startup.rows,
    "processes": startup.move_rows,
    "scaling": scaling.rows,
    "distance": scaling.distance_rows,
    "wells": scaling.well_rows,
    "upload": upload.rows,
}

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"The parts are {', '.join(PARTS)}.")
    print(HEADER)
    for name in sys.argv[1:] or PARTS:
        for row in PARTS[name]():
            print(row, flush=True)
