"""What can go wrong with a rig. A message names the place, the cause and the remedy."""


class RigError(ValueError):
    """The description of the rig is wrong. `key` is the path to the entry at fault, as in a rig file."""

    def __init__(self, message: str, key: tuple[str | int, ...] = ()) -> None:
        super().__init__(message)
        self.key = key


class UnplayableError(Exception):
    """The waveform is beyond what an instrument can play. Nothing has been sent."""


class InstrumentError(Exception):
    """An instrument, or the link to it, failed."""
