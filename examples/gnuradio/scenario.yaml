# Both sides read this file. In two terminals:
#   /usr/bin/python3 flowgraph.py scenario.yaml
#   dfrelay run scenario.yaml --keep
format: 1
name: gnuradio
noise_dbm: -95
nodes:
  camera:
    role: user
    power_dbm: 10
    radio:
      driver: gnuradio
      options: {gains: "tcp://127.0.0.1:5601", setpoints: "tcp://127.0.0.1:5602"}
  sensor:
    role: user
    power_dbm: 5
    radio:
      driver: gnuradio
      options: {gains: "tcp://127.0.0.1:5603", setpoints: "tcp://127.0.0.1:5604"}
  hall:
    role: relay
    power_dbm: 10
    radio:
      driver: gnuradio
      options: {gains: "tcp://127.0.0.1:5605", setpoints: "tcp://127.0.0.1:5606"}
  gateway: {role: user, power_dbm: 10}
gains:  # The flowgraph simulates these hops, and starts from these gains.
  - {from: camera, to: gateway, db: -104}
  - {from: camera, to: hall, db: -85}
  - {from: hall, to: gateway, db: -85}
  - {from: sensor, to: gateway, db: -95}
streams:
  video: {source: camera, destination: gateway}
  telemetry: {source: sensor, destination: gateway, relays: []}
