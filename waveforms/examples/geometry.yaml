# A gapless ring trap. After a change, make its calibration again:
#   trapwave calibration geometry geometry.yaml --out trap.yaml
format: 1
length_unit: um
valid_radius: 3 um
rf:
  frequency: 40 MHz
  amplitude: 24.91448671 V
  shapes: {kind: ring, radii: [60, 200]}
electrodes:
  e1: {kind: ring, radii: [200, 900], angles: [-22.5 deg, 22.5 deg]}
  e2: {kind: ring, radii: [200, 900], angles: [22.5 deg, 67.5 deg]}
  e3: {kind: ring, radii: [200, 900], angles: [67.5 deg, 112.5 deg]}
  e4: {kind: ring, radii: [200, 900], angles: [112.5 deg, 157.5 deg]}
  e5: {kind: ring, radii: [200, 900], angles: [157.5 deg, 202.5 deg]}
  e6: {kind: ring, radii: [200, 900], angles: [202.5 deg, 247.5 deg]}
  e7: {kind: ring, radii: [200, 900], angles: [247.5 deg, 292.5 deg]}
  e8: {kind: ring, radii: [200, 900], angles: [292.5 deg, 337.5 deg]}
  e9: {kind: disc, radius: 60}
