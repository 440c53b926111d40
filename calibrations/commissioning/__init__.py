"""Making the model of a linear trap match the chip: its errors, their fit, and the traps that show them."""
