"""What can go wrong with a calibration. A message names the cause and the remedy."""


class CalibrationError(ValueError):
    """The calibration, or the data that it is made from, is wrong."""


class UnreachableError(Exception):
    """The electrodes cannot make the target at any voltage."""


class LimitError(Exception):
    """The target needs more voltage or slew than the limits allow."""


class UnstableTrapError(Exception):
    """A static trap lies outside the first region of Mathieu stability."""
