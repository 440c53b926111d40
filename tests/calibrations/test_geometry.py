import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from rectset.rectangle_electrode import rect_el_gradient, rect_el_hessian

from calibrations import CalibrationError
from calibrations.geometry import SurfaceTrap, expand
from calibrations.shapes import Polygon, Sector

place, size = st.floats(-500, 500), st.floats(10, 5000)


def assert_close(ours, theirs, tolerance=1e-8):
    assert ours == pytest.approx(np.asarray(theirs), abs=tolerance * np.abs(theirs).max())


@given(place, size, place, size, st.floats(20, 300), st.booleans())
def test_rectangles_agree_with_rectset(rectangle, x, width, y, length, height, clockwise):
    edges, point = (x, x + width, y, y + length), np.array([7.0, -3.0, height])
    corners = rectangle(*edges).corners
    gradient, curvature = expand([Polygon(corners[::-1] if clockwise else corners)], point * 1e-6)
    assert_close(gradient * 1e-6, rect_el_gradient(*point, *edges))
    assert_close(curvature * 1e-12, rect_el_hessian(*point, *edges))


def test_the_ring_trap_agrees_with_the_reference(shared, ring, ring_surface):
    reference = yaml.safe_load(
        (shared / "examples" / "unrefined-ring" / "trap.yaml").read_text(encoding="utf-8")
    )
    assert ring_surface.null() * 1e6 == pytest.approx([0, 0, 74.479854], abs=1e-6)
    assert_close(ring.rf.curvature * 1e-6, reference["rf"]["curvature"])
    for name, gradient, curvature in zip(ring.electrodes, ring.gradient, ring.curvature, strict=True):
        assert_close(gradient * 1e-3, reference["electrodes"][name]["gradient"])
        assert_close(curvature * 1e-6, reference["electrodes"][name]["curvature"])


def test_a_rings_null_is_at_the_height_of_the_closed_form(ring_surface):
    a, b = 60e-6 ** (2 / 3), 200e-6 ** (2 / 3)
    assert ring_surface.null()[2] == pytest.approx(a * b / np.sqrt(a + b), rel=1e-12)


def test_a_sector_is_the_limit_of_polygons():
    angle = np.linspace(0.3, 4.0, 700)
    arc = np.column_stack([np.cos(angle), np.sin(angle)])
    polygon = Polygon(np.concatenate([3 * arc, arc[::-1]]) + np.array([0.5, -1]))
    point = np.array([-1.2, 0.4, 0.2])
    sector = expand([Sector((1, 3), (0.3, 4.0), (0.5, -1))], point)
    for ours, theirs in zip(sector, expand([polygon], point), strict=True):
        assert_close(ours, theirs, 1e-4)


def test_a_hole_is_cut_out(ring):
    rf = [Sector((0, 200e-6)), Sector((0, 60e-6), hole=True)]
    trap = SurfaceTrap({"centre": [Sector((0, 60e-6))]}, rf, 40e6, 25.0)
    assert_close(trap.calibration(trap.null()).rf.curvature, ring.rf.curvature)


@pytest.mark.parametrize(("length", "along"), [(1e4, 0), (1e4, 500), (1e6, 2000)])
def test_the_null_of_unequal_rails_stays_where_the_ion_is(rectangle, length, along):
    gap, left, right = 100, 80, 240
    rails = [rectangle(-left, 0, -length, length), rectangle(gap, gap + right, -length, length)]
    null = SurfaceTrap({}, rails, 40e6, 100.0, near=(0, along * 1e-6)).null()
    height = np.sqrt(gap * left * right * (gap + left + right)) / (left + right)
    assert null * 1e6 == pytest.approx([gap * left / (left + right), along, height], abs=0.05)


def test_a_solid_rf_disc_has_no_null():
    with pytest.raises(CalibrationError, match="no null"):
        SurfaceTrap({}, [Sector((0, 1e-4))], 40e6, 25.0).null()


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([Sector((0, 70e-6))], "the RF electrode overlaps a"),
        ([Sector((0, 1e-3))], "the RF electrode overlaps a"),
        ([Sector((0, 50e-6))] * 2, "a overlaps itself"),
        ([Sector((0, 30e-6)), Sector((0, 40e-6), hole=True)], "hole in a reaches outside"),
    ],
)
def test_overlaps_are_refused(shapes, message):
    with pytest.raises(CalibrationError, match=message):
        SurfaceTrap({"a": shapes}, [Sector((60e-6, 200e-6))], 40e6, 25.0)


def test_corners_out_of_order_are_refused():
    with pytest.raises(CalibrationError, match="edges cross"):
        Polygon(np.array([[0.0, 0], [1, 0], [0, 1], [2, 1]]))
