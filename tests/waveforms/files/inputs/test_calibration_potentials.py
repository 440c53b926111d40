"""A calibration keeps its potentials in every form that it passes through."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from pytest import approx
from rectset.rectangle_electrode import rect_el_gradient

import waveforms
from calibrations.geometry import SurfaceTrap
from calibrations.shapes import Polygon, Sector
from waveforms.files.inputs.calibration_file import calibration_document, load_calibration, save_calibration
from waveforms.files.inputs.experiment_file import load_experiment
from waveforms.files.text.ions import parse_ion

STORED = Path(__file__).parents[1] / "stored"
ION = parse_ion("40Ca+")
FAR = np.array([[30e-6, -20e-6, 90e-6]])


@pytest.fixture(scope="module")
def trap():
    square = 1e-6 * np.array([[250, -90], [700, -90], [700, 130], [250, 130]])
    electrodes = {
        "side": [Polygon(square), Sector((0, 20e-6), centre=(400e-6, 0), hole=True)],
        "1": [Sector((0, 60e-6))],
    }
    surface = SurfaceTrap(electrodes, [Sector((60e-6, 200e-6))], 40e6, 25.0)
    return surface.calibration(surface.null())


def test_a_file_keeps_the_field_far_from_the_null(trap, tmp_path):
    save_calibration(trap, tmp_path / "trap.yaml", length_unit="m")
    assert "format: 2" in (tmp_path / "trap.yaml").read_text(encoding="utf-8")
    assert np.array_equal(load_calibration(tmp_path / "trap.yaml").taylor(FAR, ION), trap.taylor(FAR, ION))


def test_a_quadratic_calibration_is_still_format_1(trap):
    assert calibration_document(replace(trap, potentials=None))["format"] == 1


def test_a_fixed_electrode_keeps_its_whole_field():
    whole = load_calibration(STORED / "format-2" / "trap.yaml")
    whole = replace(whole, gradient=1.1 * whole.gradient, curvature=1.1 * whole.curvature)
    content = dict(load_experiment(STORED / "format-1" / "experiment.yaml").document)
    content["rig"]["lines"]["e9"] = {"fixed": "2 V"}
    content["rig"]["instruments"].pop("dac")
    content["rig"]["lines"] |= {f"e{k}": {"channel": f"awg.{k % 4 + 1}"} for k in range(1, 9)}
    experiment = load_experiment(content | {"calibration": whole})
    assert experiment.document["calibration"]["format"] == 2
    expected = 2 * 1.1 * whole.potentials.gradients(FAR)[0, 8]
    for driven in (experiment.calibration, load_calibration(experiment.calibration)):
        assert driven.taylor(FAR, ION)[0, -2, :3] == approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda entry: entry["electrodes"].pop("side"), "electrodes.side: `potentials` has no electrode"),
        (lambda entry: entry["rf"].append("polygon 0 0 1"), "potentials.rf.1: this is not an outline"),
        (lambda entry: entry["rf"].append("sector 0 nan 0 1 0 0"), "not an outline"),
        (lambda entry: entry.update(origin=[0, 0, 0]), "potentials.origin: the RF null must lie above"),
    ],
)
def test_damaged_potentials_are_refused(trap, change, words):
    content = calibration_document(trap)
    change(content["potentials"])
    with pytest.raises(waveforms.InputError, match=words):
        load_calibration(content)


@pytest.mark.parametrize("name", ["trap.yaml", "program.npz"])
def test_the_stored_files_of_format_2(name):
    path = STORED / "format-2" / name
    ring = waveforms.load_program(path).experiment.calibration if "npz" in name else load_calibration(path)
    radius, z = 60e-6, 150e-6
    on_the_axis_of_a_disc = -(radius**2) / (radius**2 + z**2) ** 1.5
    assert ring.taylor(np.array([[0, 0, z]]), ION)[0, 8, :3] == approx(
        [0, 0, on_the_axis_of_a_disc], abs=1e-4
    )


def test_the_stored_grid_of_format_2():
    terms = load_calibration(STORED / "format-2" / "grid.yaml").taylor(np.array([[5e-6, 2e-6, 0]]), ION)
    assert terms[0, 0, :3] == approx([300 + 4 * 5, -4 * 2, 0], abs=1e-3)


def test_the_stored_control_file_of_format_2():
    trap = load_calibration(STORED / "format-2" / "control-file.yaml")
    assert trap.potentials.transport_only
    # Its first electrode is the rectangle from (-252, 0) to (-180, 43) µm, 70 µm under the axis.
    exact = 1e6 * np.array(rect_el_gradient(15, 0, 70, -252, -180, 0, 43))
    assert trap.taylor(np.array([[15e-6, 0, 0]]), ION)[0, 0, :3] == approx(exact, rel=1e-2)
