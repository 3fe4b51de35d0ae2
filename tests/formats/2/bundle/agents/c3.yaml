# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 2
name: c3
role: control
revision: 1
listen: tcp://127.0.0.1:7411
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.01, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  coordinator: {role: coordinator, address: 'tcp://127.0.0.1:7413', key: null}
  house: {role: node, address: 'tcp://127.0.0.1:7400', key: null}
transmitter: null
control:
  min_share: 0.0
  share: 0.0
  slots: []
  tenure: 8fe48d4f5728cb69
  links: []
coordinator: null
