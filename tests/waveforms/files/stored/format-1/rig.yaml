format: 1
sample_rate: 25 MS/s
instruments:
  awg: {model: tektronix-awg5204, load: 50 ohm, path: DCHV, delay: 10 ns, trigger: external, clock: external}
  dac: {model: generic, channels: 2, bits: 16, range: 10 V}
lines:
  e1: &wedge
    channel: awg.1
    gain: 4
    limits: [-10 V, 9 V]
    slew: 200 V/us
    filters: [{kind: rc, cutoff: 1 MHz}]
  e2: {<<: *wedge, channel: awg.2}
  e3: {<<: *wedge, channel: awg.3}
  e4: {<<: *wedge, channel: awg.4}
  e5: {<<: *wedge, channel: awg.1}
  e6: {<<: *wedge, channel: awg.2}
  e7: {<<: *wedge, channel: awg.3}
  e8: {<<: *wedge, channel: awg.4}
  e9: {channel: dac.2, gain: -0.1, offset: 20 mV, delay: 5 ns, filters: [{kind: butterworth, order: 2, cutoff: 2 MHz}]}
