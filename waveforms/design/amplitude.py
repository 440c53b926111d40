"""How much of mode 1 a design leaves in mode 2, as an amplitude, for many λ at once.

The invariant leaves only a mixing of the two modes, iψ̇ = (R⁻² + κσ_y) ψ: a spin in a field. Its state is
carried as the pair (a, b) of the matrix [[a, −b*], [b, a*]].
"""

from __future__ import annotations

import math

import numpy as np

from waveforms.arrays import Array, ComplexArray
from waveforms.design.scaling import PolynomialStage

Spinor = tuple[ComplexArray, ComplexArray]

_GAUSS_NODES = 0.5 + np.array([-1.0, 0.0, 1.0]) * math.sqrt(15) / 10
_MOMENTS = np.array([[0, 1, 0], [-1, 0, 1], [1, -2, 1]]) * np.array([[1], [math.sqrt(15) / 3], [10 / 3]])
_BATCH = 2**12
_PROBE = np.linspace(-1, 1, 65)
# Half the precession angle in one step. Beyond π the steps would resonate with it.
_RADIANS_PER_STEP = 1.6


def real_amplitude(family: PolynomialStage, lambdas: Array, steps: int) -> Array:
    """The amplitude when both ends have the same frequencies. The first half of the process decides it."""
    up, down = _evolve(family, lambdas, np.zeros_like(lambdas), 0.0, steps // 2)
    return 2 * (up * down.conj()).real


def complex_amplitude(family: PolynomialStage, lambdas: Array, skews: Array, steps: int) -> ComplexArray:
    """The amplitude for any two ends, without the phase that the modes share."""
    up, down = _evolve(family, lambdas, skews, 1.0, steps)
    return math.cos(family.angle / 2) * down - math.sin(family.angle / 2) * up


def fewest_steps(family: PolynomialStage, lambdas: Array, skews: Array | float = 0.0) -> int:
    """An even number of steps that follows the fastest precession."""
    strongest = np.linalg.norm(_field(family, lambdas, np.zeros_like(lambdas) + skews, _PROBE), axis=0).max()
    return 2 * max(24, math.ceil(family.duration * strongest / _RADIANS_PER_STEP / 2))


def phase_rate(family: PolynomialStage, lambda_: float) -> float:
    """A bound on the amplitude's slope in λ. Roots are about π over this apart, or more."""
    fields = _field(family, lambda_ + np.array([-1e-6, 1e-6]), np.zeros(2), _PROBE)
    return family.duration * float(np.linalg.norm(fields[:, 1] - fields[:, 0], axis=0).mean()) / 2e-6


def _field(family: PolynomialStage, lambdas: Array, skews: Array, u: Array) -> Array:
    """The components (3, λ, u) along σ_x, σ_y and σ_z, in the axes of the bisector."""
    (mean, shape), (_, shape_rate) = family.base(u, 2)
    bump, bump_rate, _ = family.bump(u)
    stretch = shape.real + lambdas[:, None] * bump
    stretch_rate = shape_rate.real + lambdas[:, None] * bump_rate
    if skews.any():
        stretch += skews[:, None] * (u * bump)
        stretch_rate += skews[:, None] * (u * bump_rate + 2 / family.duration * bump)
    size = stretch**2 + shape.imag**2
    gain = -2 * mean / (mean**2 - size) ** 2
    twist = (stretch * shape_rate.imag - stretch_rate * shape.imag) / (mean**2 + size)
    return np.stack([gain * shape.imag, twist, gain * stretch])


def _evolve(family: PolynomialStage, lambdas: Array, skews: Array, end: float, steps: int) -> Spinor:
    """Mode 1, carried from u = −1 to `end`."""
    width = (end + 1) / steps
    state = (
        np.full(len(lambdas), math.cos(family.angle / 2), dtype=np.complex128),
        np.full(len(lambdas), -math.sin(family.angle / 2), dtype=np.complex128),
    )
    batch = max(_BATCH // len(lambdas), 256)
    for first in range(0, steps, batch):
        u = (np.arange(first, min(first + batch, steps)) + _GAUSS_NODES[:, None]) * width - 1
        field = _field(family, lambdas, skews, u.ravel()).reshape(3, len(lambdas), 3, -1)
        moments = np.moveaxis((width * family.duration / 2 * _MOMENTS) @ field, 2, 0)
        state = _compose(_product(_magnus_steps(*moments)), state)
    return state


def _magnus_steps(mean: Array, slope: Array, bend: Array) -> Spinor:
    """The sixth-order Magnus method of Blanes, Casas and Ros, in which a commutator is a cross product."""
    inner = _commutator(mean, slope)
    outer = _commutator(inner - 20 * mean - bend, slope - _commutator(mean, 2 * bend + inner) / 60)
    x, y, z = mean + bend / 12 + outer / 240
    angle = np.sqrt(x * x + y * y + z * z) + 1e-100
    scale = np.sin(angle) / angle
    return np.cos(angle) - 1j * (scale * z), scale * y - 1j * (scale * x)


def _commutator(a: Array, b: Array) -> Array:
    return 2 * np.array([a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]])


def _compose(later: Spinor, earlier: Spinor) -> Spinor:
    (a, b), (c, d) = later, earlier
    return a * c - b.conj() * d, b * c + a.conj() * d


def _product(steps: Spinor) -> Spinor:
    """All the steps along the last axis as one, by pairs."""
    count = steps[0].shape[1]
    size = 1 << (count - 1).bit_length()
    a, b = np.ones((len(steps[0]), size), dtype=complex), np.zeros((len(steps[0]), size), dtype=complex)
    a[:, :count], b[:, :count] = steps
    while a.shape[1] > 1:
        a, b = _compose((a[:, 1::2], b[:, 1::2]), (a[:, ::2], b[:, ::2]))
    return a[:, 0], b[:, 0]
