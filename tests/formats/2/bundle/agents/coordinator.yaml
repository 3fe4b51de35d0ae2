# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 2
name: coordinator
role: coordinator
revision: 1
listen: tcp://127.0.0.1:7413
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.01, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  c1: {role: control, address: 'tcp://127.0.0.1:7409', key: null}
  c2: {role: control, address: 'tcp://127.0.0.1:7410', key: null}
  c3: {role: control, address: 'tcp://127.0.0.1:7411', key: null}
  c4: {role: control, address: 'tcp://127.0.0.1:7412', key: null}
transmitter: null
control: null
coordinator:
  starting_shares: {c1: 0.3333333333333333, c2: 0.3333333333333333, c3: 0.3333333333333333, c4: 0.3333333333333333}
  groups:
  - [c1, c2, c3]
  - [c1, c2, c4]
