"""From the steps of a protocol to layouts and moves, and from those to the voltages that would make them."""
