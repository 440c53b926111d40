from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hardware import Levels
from waveforms.synthesis.limits import Limits
from waveforms.synthesis.optimising.least_change import LeastChange
from waveforms.synthesis.rounding.codes import DacLevels, cancel_rounding
from waveforms.synthesis.rounding.shaping import Shaper

SEEDS = st.integers(0, 10_000)
WIDE = Limits(np.full(2, -32767.0), np.full(2, 32767.0), np.full(2, np.inf))


def wandering(seed, count=300):
    exact = np.cumsum(np.random.default_rng(seed).normal(size=(count, 2)), axis=0)
    exact[[0, -1]] = np.rint(exact[[0, -1]])
    return exact


def effects_on(turns, count):
    """Of two channels on modes that turn so many radians a sample. The second is the weaker."""
    waves = np.exp(1j * np.outer(np.arange(1, count - 1), turns))[:, None] * np.array([[1], [0.03]])
    return np.ascontiguousarray(waves).view(float)


def test_shaping_takes_the_rounding_noise_away_from_a_mode_whose_frequency_is_a_little_off():
    exact, turn = wandering(0, 4000), 0.2
    shaped = Shaper(effects_on([turn], 4000), turn).codes(exact, WIDE)
    near = np.exp(1j * np.outer(turn + np.linspace(-0.01, 0.01, 21), np.arange(4000)))
    plain, left = (np.linalg.norm(near @ (codes - exact) @ [1, 0.03]) for codes in (np.rint(exact), shaped))
    assert left < 0.1 * plain
    assert np.abs(shaped - exact)[:, 0].max() < 5


def test_shaping_cancels_a_displacement_that_the_samples_leave():
    exact, effects, left = wandering(1), effects_on([0.2, 0.5], 300), np.array([3.0, -2.0, 1.0, 4.0])
    shaped = Shaper(effects, 0.2).codes(exact, WIDE, left)
    assert np.abs(left + np.tensordot((shaped - exact)[1:-1], effects)).max() < 0.1


@given(SEEDS)
def test_pressing_and_shaping_stay_inside_any_limits(seed):
    exact = wandering(seed)
    limits = Limits(
        np.minimum(exact[0], exact[-1]) - 2, np.maximum(exact[0], exact[-1]) + 2, np.array([1.0, 2.0])
    )
    pressed = limits.narrowed(np.full(2, 1e-3)).pressed(exact)
    codes = Shaper(effects_on([0.1, 0.3], 300), 0.1).codes(pressed, limits)
    assert limits.holds(pressed)
    assert limits.holds(codes)
    assert np.array_equal(codes[[0, -1]], exact[[0, -1]])


@settings(max_examples=5)
@given(SEEDS)
def test_whole_steps_cancel_far_below_the_effect_of_one(seed):
    codes = np.rint(wandering(seed))
    waves = np.exp(1j * np.outer([0.05, 0.2, 0.3], np.arange(298)))[..., None] * [1, 0.37]
    effects = np.concatenate([waves.real, waves.imag])
    start = 3 * np.random.default_rng(seed).normal(size=6)

    def at(volts):
        return SimpleNamespace(
            residuals=start + np.tensordot(effects, (volts - codes)[1:-1]),
            jacobian=effects,
            channels=np.arange(2),
        )

    moved, error = cancel_rounding(codes, DacLevels([Levels(1.0, 0.0, -32767, 32767)] * 2), WIDE, at, 1e-8)
    assert np.sum(at(moved).residuals ** 2) == pytest.approx(error)
    assert error < 1e-7
    assert np.array_equal(moved, np.rint(moved))
    assert np.array_equal(moved[[0, -1]], codes[[0, -1]])


@given(SEEDS)
def test_a_constrained_step_keeps_its_margins_and_still_cancels(seed):
    random = np.random.default_rng(seed)
    columns, normals, residuals = (
        random.normal(size=(40, 5)),
        random.normal(size=(40, 8)),
        random.normal(size=5),
    )
    solver = LeastChange(columns, 1e-10)
    margins = random.uniform(-1, 0.2, 8)
    step = solver.constrained(solver.step(residuals), margins, normals)
    assert np.abs(residuals + step @ columns).max() < 1e-6
    assert (margins + step @ normals).min() > -1e-4
