"""The Keysight Trueform families, 33500B and 33600A."""
