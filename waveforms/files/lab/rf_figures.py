"""The figures that end an import, by which a physicist can tell whether this is the trap."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from calibrations.commissioning.fitted import as_drawn
from calibrations.diagnostics import electrode_distance, principal_q, radial_frequency, rf_warnings
from calibrations.geometry import SurfacePotentials
from waveforms.files.lab.checks import ion_option
from waveforms.files.lab.findings import Findings
from waveforms.files.text.wording import with_prefix


def with_figures(findings: Findings, ion_name: str | None) -> Findings:
    """For the ion that is named, or else that of the RF's q values, or else 40Ca+."""
    calibration, rf = findings.calibration, findings.calibration.rf
    ion = rf.ion if rf and rf.ion and not ion_name else ion_option(ion_name or "40Ca+")
    height = electrode_distance(calibration)
    if height is None:
        remarks = ["The data do not show the ion's height."]
    elif isinstance(as_drawn(calibration.potentials), SurfacePotentials):
        remarks = [f"The ion's height is {with_prefix(height, 'm')}."]
    else:
        remarks = [
            f"The ion's height, or distance to the DC electrodes, is about {with_prefix(height, 'm')}."
        ]
    figures = {"height": height, "ion": ion.name, "q": None, "radial_frequency": None}
    warnings: tuple[str, ...] = ()
    if rf:
        q, radial = principal_q(rf, ion), radial_frequency(rf, ion)
        shown = ", ".join(f"{value if abs(value) > 1e-4 * np.abs(q).max() else 0:.3g}" for value in q)
        held = f"a radial frequency of {with_prefix(radial, 'Hz')}" if radial else "no radial confinement"
        remarks.append(f"For {ion.name}, the RF alone gives q = {shown} and {held}.")
        figures |= {"q": q.tolist(), "radial_frequency": radial}
        warnings = rf_warnings(calibration, ion)
    return replace(
        findings,
        remarks=(*findings.remarks, *remarks),
        warnings=(*findings.warnings, *warnings),
        figures={**findings.figures, **figures},
    )
