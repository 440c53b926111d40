"""The shortest perfect transfer within bounds on the curvature."""
