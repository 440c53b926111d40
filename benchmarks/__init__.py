"""Measurements of speed, memory and accuracy. Run them all with `python -m benchmarks`."""
