# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 1
name: hall
role: relay
revision: 1
listen: tcp://127.0.0.1:7402
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.001, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  camera: {role: source, address: 'tcp://127.0.0.1:7400', key: null}
  control: {role: control, address: 'tcp://127.0.0.1:7403', key: null}
  sensor: {role: source, address: 'tcp://127.0.0.1:7401', key: null}
transmitter:
  power_dbm: 10.0
  peak_ratio: 10000.0
  noise_dbm: -95.0
  radio: null
  links:
  - {stream: video, relay: hall, source: camera, destination: gateway, control: control}
  - {stream: telemetry, relay: hall, source: sensor, destination: gateway, control: control}
control: null
coordinator: null
