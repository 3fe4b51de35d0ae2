# The example `paper` without its relays.
format: 1
name: paper-direct
noise_dbm: 0
min_share: 0.01
path_loss: {exponent: 4, gain_at_1m_db: 0}
nodes:
  u1: {role: user, power_dbm: 25, position: [0, 0]}
  u2: {role: user, power_dbm: 25, position: [5, 0]}
  u3: {role: user, power_dbm: 25, position: [5, 5]}
  u4: {role: user, power_dbm: 25, position: [0, 5]}
streams:
  s1: {source: u2, destination: u1, control: c1, relays: []}
  s2: {source: u1, destination: u2, control: c1, relays: []}
  s3: {source: u3, destination: u1, control: c2, relays: []}
  s4: {source: u1, destination: u4, control: c3, relays: []}
  s5: {source: u4, destination: u3, control: c3, relays: []}
controls:
  c1: {share: 0.3333}
  c2: {share: 0.3333}
  c3: {share: 0.3333}
exclusive:
  - [c1, c2, c3]
