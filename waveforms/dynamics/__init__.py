"""What a given curvature or waveform does to the ion, whoever made it."""
