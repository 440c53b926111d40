# Two ions change places by a three-point turn in a Y junction. Try it with: trapwave run experiment.yaml
format: 1
ions: [40Ca+, 44Ca+]
calibration: trap.yaml
rig: rig.yaml

# A well lists its ions by rising x, or by rising y in an arm that runs nearer to y.
layouts:
  west: [{ions: [1, 2], position: [-240 um, 0 um], frequency: 800 kHz, depth: 10 meV}]
  north: [{ions: [1, 2], position: [120 um, 207.8 um], frequency: 800 kHz}]
  south: [{ions: [1, 2], position: [120 um, -207.8 um], frequency: 800 kHz}]
  reversed: [{ions: [2, 1], position: [-240 um, 0 um], frequency: 800 kHz, depth: 10 meV}]

protocol:
  - {kind: move, from: west, to: north, duration: 80 us}
  - {kind: move, to: south, duration: 80 us}
  - {kind: move, to: reversed, duration: 80 us}

tolerances: {gain: 0.1 %, cutoff: 1 %, rf_noise: -180 dBc/Hz}
