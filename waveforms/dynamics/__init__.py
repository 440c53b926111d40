"""What a given curvature or waveform does to the ion. Judges; never designs."""
