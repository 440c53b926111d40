"""One class for each kind of step, which says between which layouts it moves. `protocol.py` lists them."""
