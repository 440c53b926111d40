import pytest

TRAP = """\
length_unit: mm
rf:
  frequency: 40 MHz
  q: [0.2, 0.2, -0.4]
electrodes:
  a:
    gradient: [0.25, 0, 0.5]
    curvature: [[3, 0, 2.5], [0, -1, 0], [2.5, 0, -2]]
  b:
    gradient: [0, 0.25, 0.5]
    curvature: [[-1, 0, 0], [0, 3, 2.5], [0, 2.5, -2]]
  c:
    gradient: [0, 0, -4]
    curvature: [[-50, 0, 0], [0, -50, 0], [0, 0, 100]]
"""
RIG = """\
sample_rate: 50 MS/s
instruments:
  dac: {model: generic, channels: 8, bits: 16, range: 10 V}
lines:
  c: {channel: dac.3, gain: 0.1}
  a: &line {channel: dac.1, filters: [{kind: rc, cutoff: 1 MHz}]}
  b: {<<: *line, channel: dac.2}
"""
EXPERIMENT = """\
ion: 40Ca+
calibration: trap.yaml
rig: rig.yaml
protocol:
  kind: rotation
  frequencies: [300 kHz, 1.5 MHz]
  duration: 2 us
"""


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes to a file in a fresh folder, and returns its path."""

    def write_file(name, content, encoding="utf-8"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode(encoding))
        return path

    return write_file


@pytest.fixture
def lab(write):
    """Writes the three input files with `old` replaced by `new`, and returns the experiment's path."""

    def write_files(old="", new=""):
        texts = {"trap.yaml": TRAP, "rig.yaml": RIG, "experiment.yaml": EXPERIMENT}
        assert any(old in text for text in texts.values())
        return [write(name, text.replace(old, new, 1)) for name, text in texts.items()][-1]

    return write_files
