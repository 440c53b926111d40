"""From the voltages of a design to samples that leave the ions quiet behind real lines."""
