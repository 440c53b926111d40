"""The built-in experiment."""

from pathlib import Path

EXAMPLE_FOLDER = Path(__file__).parent
EXAMPLE_FILES = ("experiment.yaml", "trap.yaml", "rig.yaml")
