"""Wells as they are really made, in a few lines of lab units."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

_IONS_NAMED = 6


def well_line(well: Mapping[str, Any]) -> str:
    """One line for an entry of `verdict.wells`."""
    slower, faster = (frequency / 1e3 for frequency in well["radial_frequencies_hz"])
    facts = [
        f"{well['frequency_hz'] / 1e3:.1f} kHz",
        f"radial {slower:.0f} and {faster:.0f} kHz at {well['tilt_deg']:z.1f}°",
        *([] if well["depth_mev"] is None else [f"{well['depth_mev']:.3g} meV deep"]),
        f"{max([well['off_null_um'], *well.get('ion_off_null_um', ())]):.2f} µm off the RF null",
    ]
    return f"{_occupants(well)} at {point_text(well['position_um'])} µm: {', '.join(facts)}"


def well_lines(well: Mapping[str, Any]) -> list[str]:
    """The same, followed by each ion's place and all the modes."""
    places = zip(well["ions"], well["ion_positions_um"], well["ion_off_null_um"], strict=True)
    lines = [
        f"  ion {ion} at {point_text(place)} µm, {off:.3f} µm off the RF null" for ion, place, off in places
    ]
    modes = ", ".join(f"{frequency / 1e3:.1f}" for frequency in well["mode_frequencies_hz"])
    return [well_line(well), *lines, *[f"  modes at {modes} kHz"] * bool(modes)]


def _occupants(well: Mapping[str, Any]) -> str:
    if (ions := well.get("ions")) is None:
        return "a well"
    if len(ions) > _IONS_NAMED:
        return f"{len(ions)} ions"
    return f"ion{'s' * (len(ions) > 1)} {', '.join(map(str, ions))}" if ions else "an empty well"


def point_text(micrometres: list[float]) -> str:
    return f"({', '.join(f'{coordinate:z.2f}' for coordinate in micrometres)})"
