# Twenty nodes on a campus, up to six hops apart, in cells that are derived. The places are invented.
format: 2
name: campus
modem: 802.11a
margin_db: 3
multi_hop: true
forwarding: true
controls: auto
path_loss: {exponent: 3.5, gain_at_1m_db: -40}
nodes:
  gate: {role: both, peak_dbm: 18, position: [-3, 3]}
  lodge: {role: both, peak_dbm: 18, position: [2, 24]}
  office: {role: both, peak_dbm: 18, position: [-1, 59]}
  lab: {role: both, peak_dbm: 18, position: [33, 4]}
  library: {role: both, peak_dbm: 18, position: [35, 23]}
  canteen: {role: both, peak_dbm: 18, position: [35, 50]}
  gym: {role: both, peak_dbm: 18, position: [65, -2]}
  store: {role: both, peak_dbm: 18, position: [66, 25]}
  garage: {role: both, peak_dbm: 18, position: [61, 61]}
  mast: {role: both, peak_dbm: 18, position: [97, 2]}
  dorm1: {role: both, peak_dbm: 18, position: [98, 29]}
  dorm2: {role: both, peak_dbm: 18, position: [96, 60]}
  dorm3: {role: both, peak_dbm: 18, position: [124, -3]}
  chapel: {role: both, peak_dbm: 18, position: [132, 24]}
  pond: {role: both, peak_dbm: 18, position: [130, 56]}
  field: {role: both, peak_dbm: 18, position: [165, -6]}
  depot: {role: both, peak_dbm: 18, position: [164, 34]}
  kiosk: {role: both, peak_dbm: 18, position: [155, 52]}
  tower: {role: both, peak_dbm: 18, position: [198, 3]}
  pump: {role: both, peak_dbm: 18, position: [186, 26]}
streams:
  video: {source: office, destination: mast, min_mbps: 0.5}
  lecture: {source: depot, destination: mast, min_mbps: 0.4}
  meter: {source: pump, destination: gate, min_mbps: 0.05, max_mbps: 0.1}
  backup: {source: library, destination: gate}
