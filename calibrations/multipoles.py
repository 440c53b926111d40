"""The eight harmonic terms of a potential near the ion, and the conventions that labs scale them by."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from difflib import get_close_matches

import numpy as np

from calibrations.arrays import Array
from calibrations.calibration import Calibration
from calibrations.errors import CalibrationError

TERMS = ("x", "y", "z", "x2-y2", "2z2-x2-y2", "xy", "yz", "xz")

# For each multipole name, how much of each term its unit stands for.
Convention = Mapping[str, Mapping[str, float]]


def _convention(names: str, field_sign: float, axial: float) -> Convention:
    factors = (field_sign, field_sign, field_sign, 1.0, axial, 1.0, 1.0, 1.0)
    return {name: {term: factor} for name, term, factor in zip(names.split(), TERMS, factors, strict=True)}


CONVENTIONS: Mapping[str, Convention] = {
    "innsbruck": _convention("Y11 Y1-1 Y10 Y22 Y20 Y2-2 Y2-1 Y21", 1.0, 1.0),
    "berkeley": _convention("Ex Ey Ez U1 U2 U3 U4 U5", 1.0, 1 / 2),
    "trapsim": _convention("Ex Ey Ez U1 U2 U3 U4 U5", -1.0, 1 / 3),
}

_HESSIANS = np.array(
    [
        [[2, 0, 0], [0, -2, 0], [0, 0, 0]],
        [[-2, 0, 0], [0, -2, 0], [0, 0, 4]],
        [[0, 1, 0], [1, 0, 0], [0, 0, 0]],
        [[0, 0, 0], [0, 0, 1], [0, 1, 0]],
        [[0, 0, 1], [0, 0, 0], [1, 0, 0]],
    ],
    dtype=float,
)
_INDEPENDENT = 1e-7


def derivatives(terms: Array) -> tuple[Array, Array]:
    """The gradient (..., 3) and the curvature (..., 3, 3) of multiples (..., 8) of the terms."""
    return terms[..., :3], np.tensordot(terms[..., 3:], _HESSIANS, axes=1)


def terms_of(gradient: Array, curvature: Array) -> Array:
    """The inverse of `derivatives`. A trace, which no harmonic term has, is left out."""
    quadrupoles = np.einsum("...ij,kij->...k", curvature, _HESSIANS) / (_HESSIANS**2).sum(axis=(1, 2))
    return np.concatenate([gradient, quadrupoles], axis=-1)


def from_multipoles(
    table: Array,
    multipoles: Sequence[str],
    *,
    convention: str | Convention,
    length_unit: float,
    electrodes: Sequence[str] | None = None,
    inverse: bool = False,
) -> Calibration:
    """A calibration, without RF, from a `table` (electrodes, multipoles) with lengths in `length_unit` (m).

    The table holds multipoles per volt or, if `inverse`, volts per multipole. Electrodes without names are
    called e1, e2 and so on.
    """
    table = np.asarray(table, dtype=float)
    names = tuple(electrodes) if electrodes is not None else tuple(f"e{k + 1}" for k in range(len(table)))
    if table.shape != (len(names), len(multipoles)) or not np.all(np.abs(table) < 1e30):
        raise CalibrationError("The table needs one finite number for each electrode and each multipole.")
    units = _unit_potentials(multipoles, convention)
    # A term is known only if the multipoles that are given add up to it.
    known = np.isclose(np.diag(np.linalg.pinv(units) @ units), 1.0)
    per_volt = _invert_patterns(table, multipoles) if inverse else table
    gradient, curvature = derivatives(per_volt @ units)
    return Calibration(
        names,
        gradient / length_unit,
        curvature / length_unit**2,
        span=table if inverse else None,
        unknown=tuple(term for term, is_known in zip(TERMS, known, strict=True) if not is_known),
    )


def _unit_potentials(multipoles: Sequence[str], convention: str | Convention) -> Array:
    """The terms (multipoles, 8) in one unit of each multipole."""
    if isinstance(convention, str):
        if convention not in CONVENTIONS:
            raise CalibrationError(f"There is no convention `{convention}`. Use {', '.join(CONVENTIONS)}.")
        convention = CONVENTIONS[convention]
    for name in multipoles:
        if name not in convention:
            raise CalibrationError(_unknown_multipole(name, convention))
        if strangers := set(convention[name]) - set(TERMS):
            raise CalibrationError(f"`{min(strangers)}` in `{name}` is not a term. Use {', '.join(TERMS)}.")
    units = np.array([[convention[name].get(term, 0.0) for term in TERMS] for name in multipoles])
    if np.linalg.matrix_rank(units) < len(units):
        raise CalibrationError(f"The multipoles {', '.join(multipoles)} repeat a potential. Give each once.")
    return units


def _unknown_multipole(name: str, convention: Convention) -> str:
    message = f"`{name}` is not a multipole of this convention, which has {', '.join(convention)}."
    if others := [key for key, other in CONVENTIONS.items() if name in other]:
        return f"{message} It belongs to {' and '.join(others)}."
    near = get_close_matches(name, list(convention), n=1)
    return f"{message} Did you mean `{near[0]}`?" if near else message


def _invert_patterns(patterns: Array, multipoles: Sequence[str]) -> Array:
    """The multipoles per volt that make each pattern give its own multipole and no other."""
    size = np.linalg.norm(patterns, axis=0)
    if not size.all():
        empty = multipoles[int(size.argmin())]
        raise CalibrationError(
            f"The voltages for `{empty}` are all zero, so they cannot make it. Leave it out."
        )
    if np.linalg.matrix_rank(patterns / size, tol=_INDEPENDENT) < len(multipoles):
        raise CalibrationError(
            f"The voltage patterns of {len(patterns)} electrodes for {len(multipoles)} multipoles are not "
            "independent, so they cannot each make one multipole alone. Leave out those that the trap lacks."
        )
    return np.linalg.pinv(patterns / size).T / size
