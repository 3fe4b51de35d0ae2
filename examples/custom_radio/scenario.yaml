# Start this with `dfrelay run scenario.yaml --keep`. The camera's driver reads gains.json and
# writes camera.setpoint.json.
format: 1
name: custom-radio
noise_dbm: -95
nodes:
  camera:
    role: user
    power_dbm: 10
    radio:
      driver: file_radio.py:FileRadio
      options: {file: gains.json, cable_loss_db: 1.5}
  gateway: {role: user, power_dbm: 10}
  hall: {role: relay, power_dbm: 10}
gains:
  - {from: camera, to: gateway, db: -108}
  - {from: camera, to: hall, db: -88}
  - {from: hall, to: gateway, db: -87}
streams:
  video: {source: camera, destination: gateway}
