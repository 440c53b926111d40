from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from calibrations import Calibration, UnreachableError, VoltageMap, Wiring, from_multipoles
from calibrations.multipoles import derivatives
from calibrations.secular import secular_curvature, secular_modes


def direct(calibration, ion, **options):
    return VoltageMap(calibration, ion, Wiring.direct(calibration.electrodes), **options)


@pytest.fixture
def paired(ring):
    """Opposite wedges share a channel."""
    gains = np.zeros((9, 5))
    gains[range(8), np.arange(8) % 4], gains[8, 4] = 1, 0.1
    free = np.tile([-np.inf, np.inf], (5, 1))
    return replace(Wiring.direct(ring.electrodes), channels=tuple("abcde"), gains=gains, ranges=free)


@given(st.integers(0, 1000), st.permutations(range(3)))
def test_any_trap_gets_its_target_with_the_least_electrode_voltages(ion, ring, turning, seed, axes):
    random = np.random.default_rng(seed)
    gradient, curvature = derivatives(random.normal(size=(13, 8)) * np.repeat([1e3, 1e7], [3, 5]))
    names = tuple("abcdefghijkl")
    trap = Calibration(names, gradient[1:], curvature[1:], ring.rf, gradient[0] / 10, curvature[0] / 10)
    gains = np.diag(random.choice([-1, 1], 12) * 10 ** random.uniform(-1, 1, 12))
    wiring = replace(Wiring.direct(names), gains=gains, offsets=random.normal(size=12))
    target, push = turning(1e6, 2e6, 5), 1e8 * random.normal(size=(5, 3))
    mapping = VoltageMap(trap, ion, wiring, tuple(axes[:2]))
    channels = mapping.solve(target, push=push)

    volts = wiring.electrode_volts(channels)
    made = secular_curvature(trap.static_stiffness(ion, volts), ring.rf.stiffness(ion), 2 * np.pi * 40e6)
    assert mapping.curvature(channels) == pytest.approx(made, abs=1e5)
    made = made[:, axes][:, :, axes]
    assert made[:, :2, :2] == pytest.approx(target, abs=1e5)
    assert made[:, :2, 2] == pytest.approx(0, abs=1e5)
    assert ion.charge_to_mass * (volts @ trap.gradient + trap.stray_gradient) == pytest.approx(push, abs=1)
    assert volts @ gains @ mapping.spare == pytest.approx(0, abs=1e-8)


def test_floquet_theory_finds_the_frequencies_that_were_asked_for(ion, ring, turning):
    volts = direct(ring, ion).solve(turning(3e5, 1.5e6))[0]
    modes = secular_modes(ring.static_stiffness(ion, volts), ring.rf.stiffness(ion), 2 * np.pi * 40e6)
    assert modes.frequencies[:2] / (2 * np.pi) == pytest.approx([3e5, 1.5e6], rel=2e-4)


def test_the_affine_forms_agree_with_the_solution(ion, ring, paired, turning):
    mapping, target = VoltageMap(ring, ion, paired), turning(3e5, 1.5e6)
    entries, volts = target[:, [0, 0, 1], [0, 1, 1]], mapping.solve(target)
    assert mapping.volts_at_zero + entries @ mapping.volts_per_curvature.T == pytest.approx(volts, abs=1e-12)
    third = mapping.third_at_zero + entries @ mapping.third_per_curvature
    assert third == pytest.approx(mapping.curvature(volts)[:, 2, 2])


@pytest.mark.parametrize(("error", "warned"), [(0, False), (1e-5, False), (1e-3, True)])
@pytest.mark.parametrize("seed", range(5))
def test_shared_wedges_work_with_imperfect_data(ion, ring, paired, turning, error, warned, seed):
    random, target = np.random.default_rng(seed), turning(3e5, 1.5e6)
    rough = replace(
        ring,
        gradient=ring.gradient * random.normal(1, error, (9, 3)),
        curvature=ring.curvature * random.normal(1, error, (9, 1, 1)),
    )
    mapping = VoltageMap(rough, ion, paired)
    volts = mapping.solve(target)
    ideal = direct(ring, ion).solve(target)
    assert paired.electrode_volts(volts) == pytest.approx(ideal, abs=1e-9 + 20 * error)
    assert mapping.curvature(volts)[:, :2, :2] == pytest.approx(target, abs=1e3)
    assert bool(mapping.warnings(target)) == warned


def test_a_stray_field_that_no_channel_nulls_is_reported_in_lab_units(ion, ring, paired, turning):
    mapping = VoltageMap(replace(ring, stray_gradient=np.array([120.0, 0, 50])), ion, paired)
    target = turning(3e5, 1.5e6)
    assert mapping.terms(mapping.solve(target))[:, 2] == pytest.approx(0, abs=1e-3)
    assert mapping.warnings(target)[0].endswith("up to 120 V/m of field along x.")


@pytest.mark.parametrize("error", [0, 1e-3])
def test_a_push_comes_before_the_coupling_that_it_is_tied_to(ion, ring, turning, error):
    rough = replace(ring, gradient=ring.gradient * np.random.default_rng(0).normal(1, error, (9, 3)))
    mapping, target = direct(rough, ion), turning(3e5, 1.5e6)
    push = target[:, :, 0] @ np.eye(2, 3) * -1e-6
    volts = mapping.solve(target, push=push)
    assert ion.charge_to_mass * volts @ rough.gradient == pytest.approx(push, abs=1e-3)
    assert np.abs(volts).max() < 2.5
    assert "xz coupling" in mapping.warnings(target, push=push)[0]


def test_a_push_that_the_channels_cannot_make_is_refused(ion, ring, paired, turning):
    with pytest.raises(UnreachableError, match="field along y"):
        VoltageMap(ring, ion, paired).solve(turning(3e5, 1.5e6), push=np.tile([0, 1e5, 0], (200, 1)))


@pytest.mark.parametrize(
    ("kept", "missing"), [(range(8), "in-plane trace .* field along z"), ([0, 2, 4, 6, 8], "in-plane xy")]
)
def test_the_missing_term_is_named(ion, ring, turning, kept, missing):
    kept = list(kept)
    names = tuple(ring.electrodes[k] for k in kept)
    fewer = Calibration(names, ring.gradient[kept].round(2), ring.curvature[kept].round(-1), ring.rf)
    with pytest.raises(UnreachableError, match=missing):
        direct(fewer, ion).solve(turning(3e5, 1e6))


def test_a_term_that_an_inverse_map_lacks_is_not_taken_as_zero(ion, turning):
    names = ["Ex", "Ey", "Ez", "U1", "U2", "U3", "U5"]
    trap = from_multipoles(np.eye(9, 7), names, convention="berkeley", length_unit=1e-3, inverse=True)
    with pytest.raises(UnreachableError, match="term yz"):
        direct(trap, ion).solve(turning(3e5, 1e6))


def test_solutions_stay_inside_the_span_whatever_the_gains(ion, turning):
    random = np.random.default_rng(1)
    patterns, names = random.normal(size=(12, 8)), ["Ex", "Ey", "Ez", "U1", "U2", "U3", "U4", "U5"]
    trap = from_multipoles(patterns, names, convention="berkeley", length_unit=1e-3, inverse=True)
    gains, offsets = np.diag(random.uniform(1, 5, 12)), random.normal(size=12)
    wiring = replace(Wiring.direct(trap.electrodes), gains=gains, offsets=offsets)
    mapping = VoltageMap(trap, ion, wiring)
    volts = wiring.electrode_volts(mapping.solve(turning(3e5, 1e6)))
    assert volts @ patterns @ np.linalg.pinv(patterns) == pytest.approx(volts, abs=1e-9)
    assert mapping.freedom.T @ mapping.freedom == pytest.approx(np.eye(8))
    assert mapping.spare.shape == (12, 0)


def test_the_golden_gate_labs_own_voltages_are_reproduced(ion, golden_gate, golden_gate_table):
    published, names = golden_gate_table("voltages")
    units = from_multipoles(np.eye(8), names, convention="innsbruck", length_unit=1e-3)
    # Each multipole is asked for as a stray potential that the solver must cancel.
    for column, gradient, curvature in zip(published.T, units.gradient, units.curvature, strict=True):
        trap = replace(golden_gate, rf=None, stray_gradient=-gradient, stray_curvature=-curvature)
        volts = direct(trap, ion).solve(np.zeros((1, 2, 2)))[0]
        assert volts == pytest.approx(column, abs=1e-3 * np.abs(published).max())
