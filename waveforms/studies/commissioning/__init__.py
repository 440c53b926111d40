"""From a chip as drawn to the chip as built: which traps to measure, their fit, and a rehearsal."""
