from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from calibrations.multipoles import terms_of
from calibrations.taylor import CURVATURE
from waveforms.files.text.ions import parse_ion

BERKELEY = ("--convention", "berkeley", "--length-unit", "mm")
ALONG_X = (*BERKELEY, "--position-unit", "um", "--axis", "x")
HEAD = "multipoles: Ex, Ey, Ez, U1, U2, U3, U4, U5\n"
# From terms in SI to Berkeley's multipoles in mm, and from those to sizes that compare at the ion's height.
UNITS, SIZES = np.array([1e-3] * 3 + [1e-6, 2e-6] + [1e-6] * 3), np.repeat([0.07, 0.07**2], [3, 5])


def exact(chip, x):
    point = [[x, 0, 70]]
    return UNITS * np.array([terms_of(chip.gradient(n, point), chip.curvature(n, point))[0] for n in chip.dc])


def imported(trap, x):
    terms = trap.taylor(np.array([[x * 1e-6, 0, 0]]), parse_ion("40Ca+"))[0, :-2]
    return UNITS * terms_of(terms[:, :3], terms[:, CURVATURE])


def write(chip, positions, *, head=HEAD, reach=np.inf):
    """Patterns from the electrodes within about `reach` of the ion."""
    centres = np.array(
        [np.mean(edges[0][:2]) if name[0] in "ab" else np.nan for name, edges in chip.dc.items()]
    )
    shares = [np.nan_to_num(np.exp(-(((centres - x) / reach) ** 2)), nan=1)[:, None] for x in positions]
    patterns = [
        np.linalg.pinv(exact(chip, x) * entry) * entry.T for x, entry in zip(positions, shares, strict=True)
    ]
    rows = np.vstack([np.reshape(patterns, (len(positions), -1)).T, positions])
    np.savetxt("trap.csv", rows, header=head, comments="")
    return patterns


def test_the_samples(make, refused, samples):
    wedges = (samples / "wedges.txt", *BERKELEY, "--layout", "control-file", "--multipoles")
    refused("45 rows are not 4 multipoles", *wedges, "Ex,Ey,Ez,U2")
    result = make(*wedges, "Ex,Ey,Ez,U1,U3")
    assert (result.trap.span.shape, result.trap.unknown) == ((9, 5), ("2z2-x2-y2", "yz", "xz"))
    assert "--missing-are-zero" in result.stderr
    Path("out.yaml").rename("first.yaml")
    for trap in (
        make(*wedges, "Ex,Ey,Ez,U1,U3", "--missing-are-zero").trap,
        make("first.yaml", "--missing-are-zero").trap,
    ):
        assert trap.unknown == ()
        assert np.tensordot(trap.span[:, 3], trap.curvature, 1) == approx(np.diag([2e6, -2e6, 0]), abs=1)

    refused("with --multipoles", samples / "stale-header.txt", *BERKELEY)
    result = make(samples / "stale-header.txt", *BERKELEY, "--multipoles", "Ex,Ey,Ez,U1,U2,U3,U4,U5")
    assert result.trap.span.shape == (11, 8)
    assert "overrides" in result.stderr


def test_a_multipole_with_no_voltages_is_missing(make, samples):
    volts = (samples / "wedges.txt").read_text(encoding="utf-8")
    Path("ring.txt").write_text("multipoles: U2, Ex, Ey, Ez, U1, U3\n" + "0\n" * 9 + volts, encoding="utf-8")
    result = make("ring.txt", *BERKELEY)
    assert (result.trap.span.shape, result.trap.unknown) == ((9, 5), ("2z2-x2-y2", "yz", "xz"))
    assert "left out U2, whose voltages are all zero" in result.stderr


def test_a_last_row_is_a_position_only_on_evidence(make, refused):
    volts = "\n".join(map(str, np.random.default_rng(0).normal(size=12)))
    for last in ("0", "1.25"):
        Path("one.txt").write_text(f"multipoles: Ex, Ey, Ez\n{volts}\n{last}", encoding="utf-8")
        refused("`default position: ...`", "one.txt", *BERKELEY)
    Path("one.txt").write_text(
        f"multipoles: Ex, Ey, Ez\ndefault position: 1.25\n{volts}\n1.25", encoding="utf-8"
    )
    assert len(make("one.txt", *BERKELEY).trap.electrodes) == 4


def test_positions_are_not_taken_for_voltages(refused):
    rows = np.vstack([np.random.default_rng(0).normal(size=(35, 3)), [150, 160, 170]])
    np.savetxt("trap.csv", rows, header="multipoles: Ex, Ey, Ez, U2", comments="")
    refused("35 rows above the positions", "trap.csv", *BERKELEY, "--position", "2")


def test_all_positions_give_the_exact_field_along_the_axis(make, refused, chip):
    write(chip, np.arange(100, -101, -10), head=HEAD + "default position: 20")
    result = make("trap.csv", *ALONG_X)
    trap, potentials = result.trap, result.trap.potentials
    assert result.stderr.count("Warning") == 1  # of the RF
    assert (potentials.transport_only, trap.origin.tolist()) == (True, approx([20e-6, 0, 0]))
    for x in (-95, -33, 20, 77):
        assert imported(trap, x) * SIZES == approx(exact(chip, x) * SIZES, abs=1e-5)
    assert potentials.covers(1e-6 * np.array([[-100, 0, 1], [101, 0, 0], [0, 10, 0]])).tolist() == [1, 0, 0]
    assert make("trap.csv", *BERKELEY).trap.potentials is None
    refused("Give --axis x", "trap.csv", *ALONG_X[:-2])
    refused(
        "times as much as the curvatures say", "trap.csv", *BERKELEY, "--position-unit", "mm", "--axis", "x"
    )
    refused("Leave one option out", "trap.csv", *ALONG_X, "--position", "20")


def test_columns_that_no_smooth_field_fits_are_an_error(make, refused, chip):
    patterns = write(chip, np.arange(-40, 41, 2))
    rows = np.loadtxt("trap.csv", skiprows=1)
    rows[:-1, 1::2] *= 3
    np.savetxt("trap.csv", rows, header=HEAD, comments="")
    refused("Or import one column, with --position", "trap.csv", *ALONG_X)
    trap = make("trap.csv", *BERKELEY, "--position", "0").trap
    assert trap.span == approx(patterns[20].T)


def test_a_unit_in_the_file_is_used(make, refused, chip):
    write(chip, np.arange(-40, 41, 20), head=HEAD + "default position: 0 um")
    assert make("trap.csv", *BERKELEY, "--axis", "x").trap.potentials.transport_only
    refused("but --position-unit is mm", "trap.csv", *BERKELEY, "--position-unit", "mm")


@pytest.mark.parametrize(
    ("step", "words"), [(10, "may differ from the control file's patterns"), (50, "is a guess")]
)
def test_local_patterns_make_their_multipoles_and_are_warned_of(make, chip, step, words):
    positions = np.arange(-100, 101, step)
    patterns = write(chip, positions, reach=100)
    result = make("trap.csv", *ALONG_X)
    assert words in result.stderr
    for x, entry in zip(positions, patterns, strict=True):
        assert entry @ imported(result.trap, x) * SIZES / SIZES[:, None] == approx(np.eye(8), abs=1e-3)
