# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 1
name: coordinator
role: coordinator
revision: 1
listen: tcp://127.0.0.1:7404
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.001, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  control: {role: control, address: 'tcp://127.0.0.1:7403', key: null}
transmitter: null
control: null
coordinator:
  starting_shares: {control: 1.0}
  groups:
  - [control]
