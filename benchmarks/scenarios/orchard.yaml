# Synthetic: sensors and cameras around one barn. Those on opposite sides cannot hear each other.
format: 2
name: orchard
modem: 802.11g
margin_db: 3
multi_hop: true
forwarding: true
path_loss: {exponent: 4, gain_at_1m_db: -35}
nodes:
  barn: {role: user, peak_dbm: 20, position: [0, 0]}
  north: {role: relay, peak_dbm: 20, position: [2, 29]}
  hives: {role: user, peak_dbm: 20, position: [-3, 58]}
  south: {role: both, peak_dbm: 20, position: [-15, -25]}
  well: {role: user, peak_dbm: 20, position: [-33, -47]}
  lane: {role: relay, peak_dbm: 20, position: [26, -14]}
  gate: {role: user, peak_dbm: 20, position: [53, -24]}
streams:
  bees: {source: hives, destination: barn, min_mbps: 1}
  water: {source: well, destination: barn, min_mbps: 0.25, max_mbps: 0.5}
  camera: {source: gate, destination: barn, min_mbps: 1.5}
  archive: {source: barn, destination: south}
