# A Wi-Fi mesh on a farm, to copy and edit. The places are invented; put in your own, or your gains.
format: 2
name: mesh
modem: 802.11g        # also sets the bandwidth and the noise
margin_db: 3
multi_hop: true
controls: auto        # cells, and which of them may send together, follow from the gains
path_loss: {exponent: 3.5, gain_at_1m_db: -40}
nodes:
  house: {role: both, peak_dbm: 20, position: [0, 0]}
  shed: {role: both, peak_dbm: 20, position: [34, 12]}
  silo: {role: relay, peak_dbm: 20, position: [38, -22]}
  barn: {role: both, peak_dbm: 20, position: [70, -2]}
  mast: {role: relay, peak_dbm: 20, power_dbm: 10, position: [104, 10]}    # runs on a battery
  pump: {role: both, peak_dbm: 20, position: [108, -20]}
  pond: {role: relay, peak_dbm: 20, position: [142, -4]}
  pen: {role: both, peak_dbm: 20, position: [178, 8]}
  gate: {role: both, peak_dbm: 20, position: [212, -6]}
streams:
  camera: {source: gate, destination: house, min_mbps: 0.8}
  level: {source: pump, destination: house, min_mbps: 0.05, max_mbps: 0.1}
  backup: {source: house, destination: barn}
  intercom: {source: pen, destination: gate, max_mbps: 2}
