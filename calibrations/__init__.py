"""What a volt does at the ion. SI floats and NumPy arrays throughout."""
