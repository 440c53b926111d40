format: 1
sample_rate: 12.5 MS/s

instruments:
  dac: {model: generic, channels: 48, bits: 16, range: 10 V}   # any DAC that plays the exported codes

lines:
  w0l: &line {channel: dac.1, filters: [{kind: rc, cutoff: 200 kHz}]}
  w1l: {<<: *line, channel: dac.2}
  w2l: {<<: *line, channel: dac.3}
  w3l: {<<: *line, channel: dac.4}
  w4l: {<<: *line, channel: dac.5}
  w5l: {<<: *line, channel: dac.6}
  w6l: {<<: *line, channel: dac.7}
  wol: {<<: *line, channel: dac.8}
  w0r: {<<: *line, channel: dac.9}
  w1r: {<<: *line, channel: dac.10}
  w2r: {<<: *line, channel: dac.11}
  w3r: {<<: *line, channel: dac.12}
  w4r: {<<: *line, channel: dac.13}
  w5r: {<<: *line, channel: dac.14}
  w6r: {<<: *line, channel: dac.15}
  wor: {<<: *line, channel: dac.16}
  s0l: {<<: *line, channel: dac.17}
  s1l: {<<: *line, channel: dac.18}
  s2l: {<<: *line, channel: dac.19}
  s3l: {<<: *line, channel: dac.20}
  s4l: {<<: *line, channel: dac.21}
  s5l: {<<: *line, channel: dac.22}
  s6l: {<<: *line, channel: dac.23}
  sol: {<<: *line, channel: dac.24}
  s0r: {<<: *line, channel: dac.25}
  s1r: {<<: *line, channel: dac.26}
  s2r: {<<: *line, channel: dac.27}
  s3r: {<<: *line, channel: dac.28}
  s4r: {<<: *line, channel: dac.29}
  s5r: {<<: *line, channel: dac.30}
  s6r: {<<: *line, channel: dac.31}
  sor: {<<: *line, channel: dac.32}
  n0l: {<<: *line, channel: dac.33}
  n1l: {<<: *line, channel: dac.34}
  n2l: {<<: *line, channel: dac.35}
  n3l: {<<: *line, channel: dac.36}
  n4l: {<<: *line, channel: dac.37}
  n5l: {<<: *line, channel: dac.38}
  n6l: {<<: *line, channel: dac.39}
  nol: {<<: *line, channel: dac.40}
  n0r: {<<: *line, channel: dac.41}
  n1r: {<<: *line, channel: dac.42}
  n2r: {<<: *line, channel: dac.43}
  n3r: {<<: *line, channel: dac.44}
  n4r: {<<: *line, channel: dac.45}
  n5r: {<<: *line, channel: dac.46}
  n6r: {<<: *line, channel: dac.47}
  nor: {<<: *line, channel: dac.48}
