# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 2
name: c1
role: control
revision: 1
listen: tcp://127.0.0.1:7409
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.01, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  barn: {role: node, address: 'tcp://127.0.0.1:7403', key: null}
  coordinator: {role: coordinator, address: 'tcp://127.0.0.1:7413', key: null}
  mast: {role: node, address: 'tcp://127.0.0.1:7404', key: null}
  pump: {role: node, address: 'tcp://127.0.0.1:7405', key: null}
  shed: {role: node, address: 'tcp://127.0.0.1:7401', key: null}
  silo: {role: node, address: 'tcp://127.0.0.1:7402', key: null}
transmitter: null
control:
  min_share: 0.0
  share: 0.0
  slots: []
  tenure: ee93be6fe1894ce0
  links: []
coordinator: null
