"""The rig: lines, filters and waveform generators. SI floats and NumPy arrays throughout."""
