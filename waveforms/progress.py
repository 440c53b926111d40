"""How long work tells its caller where it is."""

from collections.abc import Callable

Progress = Callable[[str, float], None]
"""Called with the name of the stage, and the fraction of that stage that is done."""


def silent(stage: str, fraction: float) -> None:
    """The `Progress` of a caller who does not listen."""
