# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 2
name: barn
role: node
revision: 1
listen: tcp://127.0.0.1:7403
secret_key: null
operator_key: null
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.01, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers:
  c1: {role: control, address: 'tcp://127.0.0.1:7409', key: null}
  mast: {role: node, address: 'tcp://127.0.0.1:7404', key: null}
  pump: {role: node, address: 'tcp://127.0.0.1:7405', key: null}
  shed: {role: node, address: 'tcp://127.0.0.1:7401', key: null}
  silo: {role: node, address: 'tcp://127.0.0.1:7402', key: null}
transmitter: null
control: null
coordinator: null
node:
  power_dbm: null
  peak_dbm: 20.0
  relays: true
  gains: {mast: -94.49400866536965, pump: -96.83093956184845, shed: -95.54095440489138, silo: -95.18642481276466}
  noise_dbm: -91.0
  margin_db: 3.0
  bandwidth_mhz: 20.0
  modem:
    name: 802.11g
    rates:
    - {snr_db: 9.0, mbps: 5.37}
    - {snr_db: 10.0, mbps: 7.74}
    - {snr_db: 12.0, mbps: 10.02}
    - {snr_db: 14.0, mbps: 14.06}
    - {snr_db: 17.0, mbps: 17.61}
    - {snr_db: 21.0, mbps: 23.55}
    - {snr_db: 25.0, mbps: 28.2}
    - {snr_db: 26.0, mbps: 30.5}
  multi_hop: true
  min_share: 0.0
  weight_scale: 10.0
  radio: null
  control: c1
  sharing: []
  neighbours:
    mast:
      power_dbm: 10.0
      peak_dbm: 20.0
      relays: true
      gains: {}
    pump:
      power_dbm: null
      peak_dbm: 20.0
      relays: true
      gains: {}
    shed:
      power_dbm: null
      peak_dbm: 20.0
      relays: true
      gains: {}
    silo:
      power_dbm: null
      peak_dbm: 20.0
      relays: true
      gains: {}
  streams:
    backup: {source: house, destination: barn, control: null, relays: null, weight: 1.0, floor: 0.0, demand: null}
