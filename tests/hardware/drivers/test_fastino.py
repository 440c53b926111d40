"""What a Fastino is refused."""

import re
from dataclasses import replace

import pytest

from hardware import Levels, UnplayableError
from hardware.drivers import check_playlist, get_model, rig_warnings, validate_rig

FRAME = 392


def fastino(lab, frames, channels, units=1, **options):
    rate = 1e9 / (frames * FRAME)
    return lab.rig("sinara-fastino", rate=rate, channels=channels, units=units, options=options)


def test_its_codes_are_artiqs_words(lab):
    rig = fastino(lab, 1, (32,))
    validate_rig(rig)
    levels = get_model("sinara-fastino").levels(rig.instruments[0], -10.0, 1.0)
    assert levels == Levels(20 / 2**16, 0.0, -32768, 32767)
    assert (levels.codes([-10, 0, 5]) + 0x8000).tolist() == [0, 0x8000, 0xC000]
    with pytest.raises(UnplayableError, match="cannot span"):
        get_model("sinara-fastino").levels(rig.instruments[0], 0.0, 10.0)


@pytest.mark.parametrize(
    "rig",
    [(4, range(1, 9), 1, {}), (2, range(1, 33), 1, {"log2_width": 3}), (4, range(1, 5), 2, {})],
    ids=["196 ns an event", "wide events", "two boards on one core"],
)
def test_a_part_that_would_underflow_is_refused_with_a_rate_that_works(lab, rig):
    rig = fastino(lab, *rig[:3], **rig[3])
    check_playlist(rig, lab.playlist(rig, (12, 12)))
    with pytest.raises(UnplayableError, match="underflow") as refusal:
        check_playlist(rig, lab.playlist(rig, (2000,)))
    mended = replace(rig, sample_rate=1e3 * float(re.search(r"rate of (\S+) kS/s", str(refusal.value))[1]))
    validate_rig(mended)
    check_playlist(mended, lab.playlist(mended, (100_000,)))
    assert "underflow" not in " ".join(rig_warnings(mended))


def test_an_underflow_that_is_only_inferred_gets_a_warning(lab):
    rig = fastino(lab, 2, range(1, 33), log2_width=5)
    check_playlist(rig, lab.playlist(rig, (2000,)))
    assert "underflow" in rig_warnings(rig)[0]


def test_a_faster_core_is_stated_and_still_needs_a_frame_between_rows(lab):
    assert "underflow" in rig_warnings(fastino(lab, 2, range(1, 9)))[0]
    rig = fastino(lab, 2, range(1, 9), event_time=65e-9)
    check_playlist(rig, lab.playlist(rig, (100_000,)))
    rig = fastino(lab, 1, (1, 2), event_time=65e-9)
    with pytest.raises(UnplayableError, match=r"mix two rows.* 1275\.510204 kS/s"):
        check_playlist(rig, lab.playlist(rig))
