import sys

import pytest

from hardware import Driver, Levels, Model, RigError, Status, connect, register_model
from hardware.drivers import get_model, model_names, registry
from hardware.rehearsal import dry_run


class LabDriver(Driver):
    def __init__(self, link):
        self.link = link

    def identify(self):
        self.link.query("*IDN?")

    def inspect(self, playlist):
        return Status(effect="Its output steps.")

    def load(self, playlist):
        self.link.write(f"SOUR1:VOLT {playlist.volts(0)[0, 0]}")

    def arm(self, playlist):
        pass

    def trigger(self):
        pass

    def disarm(self):
        return "holding its level"


class LabDac(Model):
    name = "lab-dac"

    def channel_count(self, instrument):
        return 2

    def output_range(self, instrument):
        return -2.0, 2.0

    def levels(self, instrument, low, high):
        return Levels(1e-3, 0.0, -2000, 2000)

    def max_samples(self, instrument):
        return 100

    def driver(self, link, rig, instrument):
        return LabDriver(link)


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_models", dict(registry._models))


def test_an_outside_model_dry_runs_and_drives_its_instrument(lab):
    register_model(LabDac())
    register_model(LabDac())
    _, simulator = lab.install(lab.rig("qdac-ii"))
    rig = lab.rig("lab-dac", address=simulator.address)
    playlist = lab.playlist(rig)
    assert dry_run(rig, playlist)[0].volts == pytest.approx(playlist.volts(0))
    assert not simulator.commands
    with connect(rig) as session:
        assert str(session.load(playlist)) == "awg: Its output steps."
    assert simulator.level(1) == pytest.approx(playlist.volts(0)[0, 0], abs=1e-4)


def test_a_built_in_name_cannot_be_taken_over():
    with pytest.raises(ValueError, match="already a model"):
        register_model(type("Impostor", (LabDac,), {"name": "QDAC-II"})())


def test_installed_packages_offer_models_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "labdac.py").write_text(
        "from hardware.drivers.generic import Generic\nclass Dac(Generic):\n    name = 'our-dac'\n", "utf-8"
    )
    package = tmp_path / "labdac-1.0.dist-info"
    package.mkdir()
    (package / "METADATA").write_text("Name: labdac\nVersion: 1.0\n", "utf-8")
    (package / "entry_points.txt").write_text(
        "[trapwave.models]\nour-dac = labdac:Dac\nbroken = labdac:Missing\n", "utf-8"
    )
    monkeypatch.syspath_prepend(tmp_path)
    assert "our-dac" in model_names()
    assert "labdac" not in sys.modules
    assert get_model("Our-DAC").name == "our-dac"
    with pytest.raises(RigError, match="failed to load from labdac:Missing"):
        get_model("broken")
    del sys.modules["labdac"]
