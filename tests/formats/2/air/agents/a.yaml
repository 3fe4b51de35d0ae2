# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.
format: 2
name: a
role: node
revision: 1
listen: tcp://0.0.0.0:7400
secret_key: '>3mcsw7t3W}ZAnT(sTJU00F]D6v?o)Pb)!NI&{M2'
operator_key: l{]I1M]WApqRy7z3:9/6bU#lxMXlP].y1@:^D8P.
frame: 1000
settings: {method: balance, objective: sum-rate, fixed_shares: false, gap: 0.001, c: null, alpha: null,
  channel_period: null, delta: null, coordinator_period: null}
timing: {heartbeat: 1.0, patience: 8.0}
peers: {}
transmitter: null
control: null
coordinator: null
node:
  power_dbm: null
  peak_dbm: 15.0
  relays: true
  gains: {b: -75.0}
  noise_dbm: -91.0
  margin_db: 0.0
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
  weight_scale: 1.0
  radio: null
  control: control
  sharing: []
  neighbours:
    b:
      power_dbm: null
      peak_dbm: 15.0
      relays: true
      gains: {a: -75.0}
  streams:
    s: {source: a, destination: b, control: null, relays: null, weight: 1.0, floor: 0.0, demand: null}
  forwarding:
    interface: wlan1
    subnet: 10.77.0.0/16
    frame_ms: 20.0
    guard_ms: 0.4
    mtu: 2296
    trust_clock: false
    control: air
    wifi: {mhz: 2437, mesh_id: farm, country: GB}
    datagram_format: 2
    windows: 2
  tunnel:
    interface: wlan1
    address: 10.77.0.1
    far_ends:
      s: {address: 10.77.0.2, port: null}
air:
  datagram_us: 247.0
  byte_us: 0.4444444444444444
  authority: d29d0d7cfbc99960cce5b00cd53849944107df785dbdeb72b6134800df00c122
  credential: 3164020fec4c1fad1229e3223039e878dea1bceadc137b993cfec8afe9cc25bb3f4b407aba13909773ee72ca743a11f5582fee75a94049ef876ce209565b4d08
  revocations:
    keys: []
    signature: ''
  control:
    min_share: 0.0
    share: 0.0
    slots: []
    tenure: air
    links: []
    has_windows: true
  coordinator:
    starting_shares: {control: 1.0}
    groups:
    - [control]
    has_guards: true
