"""From M(t) to DAC codes: mapping, pre-compensation, refinement, rounding and checks."""
