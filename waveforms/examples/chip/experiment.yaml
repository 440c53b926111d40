# Two ions on a linear chip are separated, carried, merged and swapped. Try it with: trapwave run experiment.yaml
format: 1
ions: [40Ca+, 40Ca+]
calibration: trap.yaml
rig: rig.yaml

protocol:
  - {kind: separation, frequency: 1.2 MHz, to: [-70 um, 70 um], duration: 15 us}
  - {kind: transport, to: [0 um, 140 um], duration: 8 us}
  - {kind: merge, to: 70 um, duration: 15 us}
  - {kind: rotation, frequencies: [1.2 MHz, 2.7 MHz], angle: 180 deg, duration: 8 us}

# A separation needs the lines well known and the axial field well compensated.
tolerances: {gain: 0.02 %, cutoff: 0.5 %, stray_field: 1 V/m, heating: 100 /s}

# More time for each move leaves fewer quanta. It takes longer to compute.
# robust: {extra_time: 3 us}
