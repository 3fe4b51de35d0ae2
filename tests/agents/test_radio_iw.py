import os

import pytest
from pydantic import ValidationError

from dfrelay import InputError
from dfrelay_agents.radios.iw import IwRadio, parse_signals
from tests.agents.drivers import build, setpoint
from tests.support import shared

MAC = "02:00:00:00:00:0a"
FAKE_IW = """#!/bin/sh
cd "$(dirname "$0")"
[ -e denied ] && { echo "command failed: Operation not permitted (-1)" >&2; exit 255; }
case "$*" in
  "dev wlan0 station dump") cat dump ;;
  "dev wlan0 set txpower fixed "*) [ -e deaf ] || echo "$6" > mbm ;;
  "dev wlan0 info") printf 'Interface wlan0\\n\\ttxpower %d.00 dBm\\n' $(($(cat mbm) / 100)) ;;
  *) echo "command failed: No such device (-19)" >&2; exit 237 ;;
esac
"""


@pytest.fixture
def wifi(tmp_path, monkeypatch):
    (tmp_path / "iw").write_text(FAKE_IW)
    (tmp_path / "iw").chmod(0o755)
    (tmp_path / "mbm").write_text("3100")
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    stations = {"gateway": {"mac": MAC.upper(), "power_dbm": "20"}}
    defaults = {"interface": "wlan0", "stations": stations}
    return lambda **options: build(IwRadio, "camera", ["gateway"], **defaults | options)


@pytest.mark.parametrize(
    ("lines", "signal"),
    [
        (["signal:  \t-45 dBm"], -45),
        (["signal: -45 [-50, -47] dBm", "signal avg:\t-46 [-51, -48] dBm"], -46),
        (["signal: -45 dBm", "signal avg: 0 dBm"], -45),
        (["last ack signal:-32 dBm", "beacon signal avg:\t-24 dBm"], None),
        (["signal: 0 dBm"], None),
        (["signal: 12 dBm"], None),
        (["inactive time:\t60000 ms", "signal: -45 dBm"], None),
        ([], None),
    ],
)
def test_signal_lines(lines, signal):
    other = "Station 02:00:00:00:00:0b (on wlan0)\n\tsignal: -80 dBm\n"
    signals = parse_signals("\n\t".join([f"Station {MAC} (on wlan0)", *lines]) + "\n" + other)
    assert signals.get(MAC) == signal
    assert signals["02:00:00:00:00:0b"] == -80


def test_dumps_from_real_devices():
    assert [*parse_signals(shared("data/iw/openwrt-station.txt").read_text()).values()] == [-26]
    assert parse_signals(shared("data/iw/raspberrypi-no-signal.txt").read_text()) == {}


def test_the_gain_is_the_signal_less_the_power_of_the_station(wifi, tmp_path):
    (tmp_path / "dump").write_text(f"Station {MAC} (on wlan0)\n\tsignal: -45 dBm\n")
    assert wifi().measure() == {"gateway": -65}
    (tmp_path / "dump").write_text("")
    assert wifi().measure() == {}


@pytest.mark.parametrize(("powers", "mbm"), [([7.8], 700), ([9.9999], 1000), ([10, 10], 1300)])
def test_the_power_is_the_total_average_rounded_down(wifi, tmp_path, powers, mbm):
    wifi().apply(setpoint(*powers))
    assert int((tmp_path / "mbm").read_text()) == mbm


def test_silence_is_the_lowest_power(wifi, tmp_path):
    wifi(min_power_dbm="1").silence()
    assert int((tmp_path / "mbm").read_text()) == 100


def test_a_setpoint_below_the_lowest_power_is_reported(wifi, tmp_path):
    with pytest.raises(RuntimeError, match=r"above the setpoint of -7\.0 dBm"):
        wifi().apply(setpoint(-7))
    assert int((tmp_path / "mbm").read_text()) == 0


@pytest.mark.parametrize(
    ("fault", "message"), [("deaf", "set to 10 dBm but reports 31"), ("denied", "CAP_NET_ADMIN")]
)
def test_a_power_that_does_not_take_is_reported(wifi, tmp_path, fault, message):
    (tmp_path / fault).touch()
    with pytest.raises(RuntimeError, match=message):
        wifi().apply(setpoint(10))


def test_bad_setups(wifi, monkeypatch):
    with pytest.raises(RuntimeError, match="No such device"):
        wifi(interface="wlan9").measure()
    with pytest.raises(ValidationError, match="mac"):
        wifi(stations={"gateway": {"mac": "02:00", "power_dbm": "20"}})
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(InputError, match="iw is not installed"):
        wifi()
