# A quarter turn of one ion in a ring trap. Try it with: trapwave run experiment.yaml
format: 1
ion: 40Ca+
calibration: trap.yaml   # what a volt on each electrode does at the ion
rig: rig.yaml            # which channel reaches which electrode, and through what

protocol:
  - kind: rotation
    plane: [x, y]
    frequencies: [300 kHz, 1.5 MHz]   # secular, at the start, along x and y
    angle: 90 deg                     # turns x towards y
    duration: 2.65 us                 # or: fastest
  # For shot after shot with no new upload, go back on a second trigger:
  # - wait
  # - return

repulsive: refuse   # or warn or allow, for a trap that repels for a moment
error_limit: 1e-4   # a waveform with a larger total error is refused

# How well each line is known. The summary says what these errors would cost.
tolerances: {gain: 0.1 %, cutoff: 1 %}

# On a real rig, switch this on. It reshapes the waveform to withstand the tolerances,
# and takes about half a minute to compute.
# robust: {extra_time: 3 us}
