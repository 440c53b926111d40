"""Fast trap rotations and mode swaps, from the design to the waveform generator."""
