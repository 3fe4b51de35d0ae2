format: 2
name: forwarding
modem: 802.11g
multi_hop: true
forwarding:
  interface: wlan1
  subnet: 10.9.0.0/24
  frame_ms: 62.5
  guard_ms: 0.25
  mtu: 1500
  trust_clock: false
path_loss: {exponent: 3.5, gain_at_1m_db: -40}
nodes:
  a: {role: both, peak_dbm: 20, position: [0, 0], address: 10.9.0.7}
  b: {role: both, peak_dbm: 20, position: [30, 0], interface: wlan0}
streams:
  s: {source: a, destination: b, port: 5001, min_mbps: 0.5}
