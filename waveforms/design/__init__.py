"""Curvatures M(t) that carry one trap into another. Dimensionless: w1 = ħ = m = 1."""
