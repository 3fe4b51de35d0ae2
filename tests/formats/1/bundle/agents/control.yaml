# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 1
name: control
role: control
revision: 1
listen: tcp://127.0.0.1:7403
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.001, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  camera: {role: source, address: 'tcp://127.0.0.1:7400', key: null}
  coordinator: {role: coordinator, address: 'tcp://127.0.0.1:7404', key: null}
  hall: {role: relay, address: 'tcp://127.0.0.1:7402', key: null}
  sensor: {role: source, address: 'tcp://127.0.0.1:7401', key: null}
transmitter: null
control:
  min_share: 0.001
  share: 0.0
  slots: []
  tenure: 31c6a4ff80f65e9b
  links:
  - {stream: video, relay: null, source: camera, destination: gateway, control: control, weight: 1.0,
    source_mw: 10.0, relay_mw: 0.0, sd: 0.5011872336272722, sr: 0.0, rd: 0.0}
  - {stream: video, relay: hall, source: camera, destination: gateway, control: control, weight: 1.0,
    source_mw: 10.0, relay_mw: 10.0, sd: 0.5011872336272722, sr: 50.11872336272722, rd: 63.095734448019336}
  - {stream: telemetry, relay: null, source: sensor, destination: gateway, control: control, weight: 1.5,
    source_mw: 1.0, relay_mw: 0.0, sd: 0.3981071705534972, sr: 0.0, rd: 0.0}
  - {stream: telemetry, relay: hall, source: sensor, destination: gateway, control: control, weight: 1.5,
    source_mw: 1.0, relay_mw: 10.0, sd: 0.3981071705534972, sr: 10.0, rd: 63.095734448019336}
coordinator: null
