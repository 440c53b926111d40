"""From samples to DAC codes."""
