# Six Wi-Fi nodes in and around a building, for `dfrelay emulate`. The places are invented.
format: 2
name: building
bandwidth_mhz: 20
noise_dbm: -95
margin_db: 3
modem:                # 802.11a's raw rates; with forwarding, their overhead is taken off
  - {snr_db: 4, mbps: 6}
  - {snr_db: 6, mbps: 9}
  - {snr_db: 9, mbps: 12}
  - {snr_db: 11, mbps: 18}
  - {snr_db: 16, mbps: 24}
  - {snr_db: 18, mbps: 36}
  - {snr_db: 23, mbps: 48}
  - {snr_db: 24, mbps: 54}
multi_hop: true
forwarding: true
path_loss: {exponent: 4, gain_at_1m_db: -35}
nodes:
  camera: {role: both, peak_dbm: 15, position: [0, 0]}
  hall: {role: both, peak_dbm: 15, position: [28, 6]}
  stairs: {role: both, peak_dbm: 15, position: [55, -4]}
  yard: {role: both, peak_dbm: 15, position: [30, -24]}
  gateway: {role: both, peak_dbm: 15, position: [82, 0]}
  sensor: {role: both, peak_dbm: 15, position: [60, 26]}
streams:
  video: {source: camera, destination: gateway, min_mbps: 1.5}
  readings: {source: sensor, destination: yard, max_mbps: 1}
  backup: {source: gateway, destination: hall}
