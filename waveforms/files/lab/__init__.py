"""The data that a lab already has about its trap, read into calibrations."""
