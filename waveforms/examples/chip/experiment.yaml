# Two ions on a linear chip are carried to the gate zone and separated. Try it with: trapwave run experiment.yaml
format: 1
ions: [40Ca+, 40Ca+]
calibration: trap.yaml
rig: rig.yaml

# A layout says which ions sit in which wells. `trapwave wells` makes each at rest.
layouts:
  load:
    - {ions: [1, 2], position: -210 um, frequency: 1 MHz, depth: 40 meV}
  gate:
    - {ions: [1, 2], position: 0 um, frequency: 1.2 MHz}
  parted:
    - {ions: [1], position: -105 um, frequency: 1 MHz}
    - {ions: [2], position: 105 um, frequency: 1 MHz}

protocol:
  - {kind: move, from: load, to: gate, duration: 50 us}
  - {kind: move, to: parted, duration: 100 us}

# How well the rig is known. A separation is sensitive to the gains and to the axial stray field.
tolerances: {gain: 0.05 %, cutoff: 1 %, stray_field: 2 V/m, heating: 100 /s}
