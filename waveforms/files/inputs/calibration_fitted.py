"""What `calibration fit` adds to the `potentials` of a calibration file. All numbers are in SI units."""

from __future__ import annotations

from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from calibrations.commissioning.fitted import SENSED_TERMS, Evidence, FittedPotentials
from calibrations.commissioning.priors import USUAL
from calibrations.potentials import Potentials
from waveforms.files.inputs.calibration_potentials import MAKE_AGAIN, Packed, pack
from waveforms.files.text import fields
from waveforms.files.text.documents import EntryError, Schema

_INCOMPLETE = f"some of the packed numbers are missing or out of range. {MAKE_AGAIN}"


class EvidenceEntry(Schema):
    """What the fits measured, from which their uncertainty is computed."""

    axis: Literal["x", "y", "z"]
    priors: dict[Annotated[str, fields.choice(*USUAL)], Annotated[float, fields.number(positive=True)]] = (
        Field(description="The factor on the usual size of each kind of error.")
    )
    tables: list[str] = Field(description="The SHA-256 of each table that was fitted.")
    traps: Packed = Field(description="For each trap: x, y, z, its two drifts, and each potential's voltage.")
    values: Packed = Field(
        description="For each value: its trap, and its slopes by the camera and by 32 terms."
    )

    def evidence(self, potentials: int) -> Evidence:
        try:
            points, drifts, volts = np.split(self.traps.reshape(-1, 5 + potentials), [3, 5], axis=1)
            traps, camera, slopes = np.split(self.values.reshape(-1, 3 + 2 * SENSED_TERMS), [1, 3], axis=1)
        except ValueError:
            raise EntryError(_INCOMPLETE, "evidence") from None
        if not np.isin(traps, np.arange(len(points))).all() or drifts.min() < 0 or np.abs(points).max() > 1:
            raise EntryError(_INCOMPLETE, "evidence")
        slopes, axis = slopes.reshape(-1, 2, SENSED_TERMS), "xyz".index(self.axis)
        indices = traps[:, 0].astype(np.intp)
        return Evidence(axis, points, volts, drifts, indices, slopes, camera, self.priors, tuple(self.tables))


class FittedEntry(Schema):
    """Corrections to the `potentials`: those of their electrodes, then the stray map, and last the RF."""

    origin: fields.Vector = Field(description="The RF null after the fit, in m.")
    scales: Packed = Field(description="The factor on each.")
    dipoles: Packed | None = Field(None, description="For each: its place, its direction, and its moments.")
    evidence: EvidenceEntry | None = None

    def potentials(self, drawn: Potentials) -> FittedPotentials:
        count, dipoles = len(drawn.electrodes) + 2, np.empty(0) if self.dipoles is None else self.dipoles
        if len(self.scales) != count or len(dipoles) % (6 + count):
            raise EntryError(_INCOMPLETE)
        dipoles, moments = np.split(dipoles.reshape(-1, 6 + count), [6], axis=1)
        evidence = self.evidence.evidence(count) if self.evidence else None
        return FittedPotentials(drawn, self.origin, self.scales, dipoles, moments, evidence)


def fitted_document(potentials: FittedPotentials) -> dict[str, Any]:
    content: dict[str, Any] = {"origin": potentials.origin.tolist(), "scales": pack(potentials.scales)}
    if len(potentials.dipoles):
        content["dipoles"] = pack(np.hstack([potentials.dipoles, potentials.moments]))
    if evidence := potentials.evidence:
        slopes = evidence.slopes.reshape(len(evidence.traps), -1)
        content["evidence"] = {
            "axis": "xyz"[evidence.axis],
            "priors": {kind: float(factor) for kind, factor in evidence.priors.items()},
            "tables": list(evidence.digests),
            "traps": pack(np.hstack([evidence.points, evidence.drifts, evidence.volts])),
            "values": pack(np.column_stack([evidence.traps, evidence.camera, slopes])),
        }
    return content
