"""Signs that a calibration is not what its maker meant."""

from __future__ import annotations

import numpy as np

from calibrations.arrays import Array
from calibrations.calibration import Calibration, Ion, RfDrive
from calibrations.control_potentials import ControlPotentials
from calibrations.errors import UnstableTrapError
from calibrations.secular import secular_modes

_LAPLACE = 0.02
LONG_DETOUR = 0.05
# A curvature per volt is about 1/d² for an electrode d away. Traps span about 10 µm to 10 mm, and shielding
# makes the distance look longer. A unit mistaken by a factor of 1000 lands outside for all but the largest.
_PLAUSIBLE_DISTANCE = (5e-6, 3e-2)
# The RF's curvature per volt times the square of that distance is near 0.3 on a chip and 1 between rods.
# It is higher where the only DC electrodes are distant end caps.
_PLAUSIBLE_EFFICIENCY = (0.02, 100)
EDGE_OF_STABILITY = 0.908
_LOWEST_Q = 0.01


def calibration_warnings(calibration: Calibration) -> tuple[str, ...]:
    """Curvatures against Laplace's equation, implausible sizes, and unsure potentials."""
    named = dict(zip(calibration.electrodes, calibration.curvature, strict=True))
    strongest = float(np.linalg.norm(calibration.curvature, 2, axis=(1, 2)).max())
    found = [_laplace(named, floor=1e-3 * strongest), _size("the strongest electrode", strongest)]
    found.append(_laplace({"the stray potential": calibration.stray_curvature}))
    if (rf := calibration.rf) and rf.curvature is not None:
        found += [_laplace({"the RF": rf.curvature}), _size("the RF", float(np.linalg.norm(rf.curvature, 2)))]
    if rf and rf.q is not None:
        found.append(_laplace({"the RF (its q values, whose signs matter)": rf.q}))
    if (
        isinstance(potentials := calibration.potentials, ControlPotentials)
        and potentials.detour > LONG_DETOUR
    ):
        found.append(
            "a transport's voltages may differ from the control file's patterns by "
            f"{potentials.detour:.0%}, and "
            "its field may be as wrong. For a transport, import grids, outlines, or the least voltages on "
            "all electrodes for all eight multipoles."
        )
    return tuple(warning for warning in found if warning)


def electrode_distance(calibration: Calibration) -> float | None:
    """`calibration.height` with no bounds on it, or None if the data do not show it."""
    if calibration.potentials:
        return calibration.height
    field, curvature = np.linalg.norm(calibration.gradient), np.linalg.norm(calibration.curvature)
    return float(2 * field / curvature) if field and curvature else None


def principal_q(rf: RfDrive, ion: Ion) -> Array:
    """The Mathieu q (3,) along the RF's own axes, ordered by the coordinates that they are nearest to."""
    values, axes = np.linalg.eigh(rf.mathieu_q(ion))
    return values[np.abs(axes).argmax(axis=0).argsort(kind="stable")]


def radial_frequency(rf: RfDrive, ion: Ion) -> float | None:
    """In Hz, with no static voltages, or None if unstable. The middle q is radial in a line and in a ring."""
    q = np.median(np.abs(principal_q(rf, ion)))
    if q < _LOWEST_Q:
        return float(rf.frequency * q / np.sqrt(8))
    if q > EDGE_OF_STABILITY:
        return None
    try:
        tune = secular_modes(np.zeros((3, 3)), q / 2 * np.eye(3), 1.0).frequencies[0]
    except UnstableTrapError:
        return None
    return float(rf.frequency * tune)


def fits_distance(rf_curvature: Array, distance: float) -> bool:
    """Whether one volt of RF could make this curvature in a trap whose DC electrodes are so far away."""
    efficiency = np.linalg.norm(rf_curvature, 2) * distance**2
    return bool(_PLAUSIBLE_EFFICIENCY[0] <= efficiency <= _PLAUSIBLE_EFFICIENCY[1])


def rf_warnings(calibration: Calibration, ion: Ion) -> tuple[str, ...]:
    """A q that holds no ion, and an RF electrode that cannot belong to the same trap as the DC ones."""
    if (rf := calibration.rf) is None:
        return ()
    found, q, distance = [], np.abs(principal_q(rf, ion)).max(), electrode_distance(calibration)
    if not _LOWEST_Q <= q <= EDGE_OF_STABILITY:
        found.append(
            f"q = {q:.3g} for {ion.name} is implausible: traps run between {_LOWEST_Q} and "
            f"{EDGE_OF_STABILITY}. Check the ion, the RF's frequency and amplitude, and the units of the "
            "data."
        )
    if rf.curvature is not None and distance and not fits_distance(rf.curvature, distance):
        found.append(
            f"the RF's curvature of {np.linalg.norm(rf.curvature, 2) * 1e-6:.3g} /mm² per volt does not fit "
            f"DC electrodes that are {distance * 1e6:.3g} µm away, where about {0.3e-6 / distance**2:.2g} "
            "/mm² is usual. Check the RF's unit, and the amplitude that it was computed for."
        )
    return tuple(found)


def _laplace(curvatures: dict[str, Array], floor: float = 0.0) -> str | None:
    """`floor` keeps the noise on a distant electrode from counting."""
    shares = {
        name: abs(np.trace(curvature)) / max(np.linalg.norm(curvature, 2), floor)
        for name, curvature in curvatures.items()
        if curvature.any()
    }
    broken = sorted((name for name in shares if shares[name] > _LAPLACE), key=lambda name: -shares[name])
    if not broken:
        return None
    listed = ", ".join(broken[:5]) + (f" and {len(broken) - 5} more" if len(broken) > 5 else "")
    return (
        f"the curvature of {listed} breaks Laplace's equation: the trace should be zero, but is up to "
        f"{shares[broken[0]]:.0%} of the largest eigenvalue. Check the signs and the convention."
    )


def _size(name: str, curvature: float) -> str | None:
    if not curvature:
        return None
    distance = curvature**-0.5
    if _PLAUSIBLE_DISTANCE[0] <= distance <= _PLAUSIBLE_DISTANCE[1]:
        return None
    shown = f"{distance * 1e6:.3g} µm" if distance < 1e-3 else f"{distance:.3g} m"
    return (
        f"the curvature of {name}, {curvature * 1e-6:.3g} /mm², is that of a trap about {shown} in size. "
        "Check the length unit."
    )
