"""The built-in experiments."""

from pathlib import Path

EXAMPLE_FOLDER = Path(__file__).parent
EXAMPLE_FILES = ("experiment.yaml", "trap.yaml", "rig.yaml")
EXAMPLES = {
    "ring": EXAMPLE_FOLDER / "robust.yaml",
    "chip": EXAMPLE_FOLDER / "chip" / "experiment.yaml",
    "junction": EXAMPLE_FOLDER / "junction" / "experiment.yaml",
}


def example_file(example: str, name: str) -> Path:
    """The file that a user's copy of the `example` has under that `name`."""
    return EXAMPLES[example] if name == EXAMPLE_FILES[0] else EXAMPLES[example].with_name(name)
