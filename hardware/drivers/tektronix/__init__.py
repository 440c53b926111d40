"""The Tektronix AWG5200 family."""
