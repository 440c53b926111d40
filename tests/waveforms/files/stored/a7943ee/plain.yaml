ion: 40Ca+
calibration: trap.yaml
rig: rig.yaml
protocol: {kind: rotation, frequencies: [800 kHz, 1.6 MHz], duration: 3 us}
tolerances: {gain: 0.2 %, cutoff: 3 %}
