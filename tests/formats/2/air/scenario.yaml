format: 2
name: air
modem: 802.11g
multi_hop: true
forwarding: {control: air, interface: wlan1, wifi: {mhz: 2437, mesh_id: farm, country: GB}}
nodes:
  a: {role: both, peak_dbm: 15}
  b: {role: both, peak_dbm: 15}
gains:
  - {from: a, to: b, db: -75}
streams:
  s: {source: a, destination: b}
