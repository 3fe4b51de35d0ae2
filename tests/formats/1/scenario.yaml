# A small lab to copy and edit. The gains are invented; put your own measurements in their place.
format: 1
name: lab
noise_dbm: -95
nodes:
  camera: {role: user, power_dbm: 10}
  sensor: {role: user, power_dbm: 0}
  gateway: {role: user, power_dbm: 10}
  hall: {role: relay, power_dbm: 10}
gains:
  - {from: camera, to: gateway, db: -108}
  - {from: sensor, to: gateway, db: -99}
  - {from: camera, to: hall, db: -88}
  - {from: sensor, to: hall, db: -85}
  - {from: hall, to: gateway, db: -87}
streams:
  video: {source: camera, destination: gateway}
  telemetry: {source: sensor, destination: gateway, weight: 1.5}
