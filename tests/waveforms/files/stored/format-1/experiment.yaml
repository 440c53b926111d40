format: 1
ion: 40Ca+
calibration: trap.yaml
rig: rig.yaml
protocol:
  - {kind: rotation, plane: [x, y], frequencies: [300 kHz, 1.5 MHz], angle: 60 deg, duration: 2.65 us}
  - {kind: hold, duration: 1 us}
  - wait
  - {kind: return, duration: 3 us}
repulsive: warn
refine: true
error_limit: 2e-4
frequency_limit: 0.4 %
max_settling: 2 us
tolerances: {gain: 0.2 %, cutoff: 2 %, offset: 1 mV, delay: 1 ns, rf_amplitude: 0.1 %, field: 0.5 %}
