from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import atomic_mass, e

from calibrations import Ion, RfDrive, from_multipoles
from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon, Sector


@pytest.fixture(scope="session")
def ion():
    return Ion("40Ca+", 39.962 * atomic_mass, e)


@pytest.fixture(scope="session")
def rectangle():
    """A rectangle from its edges in µm."""
    return lambda x1, x2, y1, y2: Polygon(1e-6 * np.array([[x1, y1], [x2, y1], [x2, y2], [x1, y2]]))


@pytest.fixture(scope="session")
def ring_surface():
    eighth = np.pi / 4
    wedges = {
        f"e{k + 1}": [Sector((200e-6, 900e-6), ((k - 0.5) * eighth, (k + 0.5) * eighth))] for k in range(8)
    }
    return SurfaceTrap(wedges | {"e9": [Sector((0, 60e-6))]}, [Sector((60e-6, 200e-6))], 40e6, 24.91448671)


@pytest.fixture(scope="session")
def ring(ring_surface):
    return ring_surface.calibration(ring_surface.null())


@pytest.fixture(scope="session")
def linear(rectangle):
    """A five-wire trap along y, with seven segments on each side and a centre rail."""
    segments = {
        f"{side}{k}": [rectangle(*across, 150 * k - 525, 150 * k - 375)]
        for side, across in (("l", (-900, -150)), ("r", (150, 900)))
        for k in range(7)
    }
    rails = [rectangle(-150, -50, -5000, 5000), rectangle(50, 150, -5000, 5000)]
    trap = SurfaceTrap(segments | {"centre": [rectangle(-50, 50, -5000, 5000)]}, rails, 40e6, 100.0)
    return trap.calibration(trap.null())


@pytest.fixture(scope="session")
def golden_gate_table(shared):
    def read(kind):
        path = shared / "data" / f"goldengate_multipole_{kind}.txt"
        return np.loadtxt(path, skiprows=1), path.read_text(encoding="utf-8").split()[:8]

    return read


@pytest.fixture(scope="session")
def golden_gate(golden_gate_table):
    trap = from_multipoles(*golden_gate_table("coeffs"), convention="innsbruck", length_unit=1e-3)
    return replace(trap, rf=RfDrive(40e6, q=np.diag([0.3, -0.3, 0.0])))


@pytest.fixture(scope="session")
def turning():
    """The curvature (n, 2, 2) of a trap that turns smoothly by 90°."""

    def curvature(first, second, samples=200):
        s = np.linspace(0, 1, samples)
        angle = np.pi / 2 * s**2 * (3 - 2 * s)
        turn = np.moveaxis([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]], 2, 0)
        return turn * (2 * np.pi * np.array([first, second])) ** 2 @ turn.mT

    return curvature
