import os
import tempfile

import pytest
from pydantic import ValidationError

from dfrelay import InputError
from dfrelay_agents.radios.iw import IwRadio
from dfrelay_agents.radios.iw.output import parse_signals
from tests.agents.drivers import build, mesh_setpoint, setpoint
from tests.support import shared

MAC = "02:00:00:00:00:0a"
# tests/system/test_iw.py holds this against the real iw. `mbm` is the setting, and may be "auto".
FAKE_IW = r"""#!/bin/sh
cd "$(dirname "$0")"
fail() { echo "command failed: $1 (-$2)" >&2; exit $((256 - $2)); }
echo "$*" >> calls
[ "$2" = wlan0 ] || fail "No such device" 19
[ "$3" = set ] && [ -e denied ] && fail "Operation not permitted" 1
case "$3 $4 $5" in
  "station dump ") echo dump >> dumps; cat dump ;;
  "set txpower "*)
    [ "$5" = auto ] || [ $(($6 < 0 || $6 % 100)) = 0 ] || fail "Operation not supported" 95
    echo "${6:-auto}" >> history
    [ -e deaf ] || echo "${6:-auto}" > mbm
    if [ -e interrupt ]; then exit 137; fi ;;
  "set bitrates "*)
    shift 4
    [ -e maskless ] && fail "Operation not supported" 95
    [ -e down ] && fail "Network is down" 100
    case "$1" in
      legacy-*) printf "%s\n" "$@" | grep -qxFf basic || fail "Invalid argument" 22 ;;
    esac
    echo "$*" > mask ;;
  "info  ")
    read -r mhz < mhz
    read -r mbm < mbm
    [ "$mbm" != auto ] && [ "$mbm" -le 2000 ] || mbm=2000
    [ -e two-chains ] && [ "$mbm" -lt 300 ] && mbm=300
    echo "Interface wlan0"
    if [ -e down ]; then mbm=0; else printf '\tchannel 1 (%d MHz), width: 20 MHz\n' "$mhz"; fi
    [ -e mute ] || printf '\ttxpower %d.00 dBm\n' $((mbm / 100)) ;;
  *) exit 1 ;;
esac
"""


def install_stand_in(folder):
    (folder / "iw").write_text(FAKE_IW)
    (folder / "iw").chmod(0o755)
    (folder / "mbm").write_text("auto")
    (folder / "mhz").write_text("2412")
    (folder / "basic").write_text("1")
    (folder / "history").touch()
    (folder / "mask").touch()


@pytest.fixture
def wifi(tmp_path, monkeypatch):
    install_stand_in(tmp_path)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    stations = {"gateway": {"mac": MAC.upper(), "power_dbm": "20"}}
    defaults = {"interface": "wlan0", "stations": stations}
    return lambda **options: build(IwRadio, "camera", ["gateway"], **defaults | options)


@pytest.fixture
def setting(tmp_path):
    return lambda: (tmp_path / "mbm").read_text().strip()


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


@pytest.mark.parametrize(("lowest", "mbm"), [("1", "100"), ("0", "0"), ("-10", "0")])
def test_silence_is_the_lowest_power_that_linux_takes(wifi, setting, lowest, mbm):
    radio = wifi(min_power_dbm=lowest)
    radio.apply(setpoint(10))
    radio.silence()
    assert setting() == mbm


def test_the_power_is_left_alone_until_the_first_setpoint(wifi, tmp_path):
    radio = wifi()
    radio.silence()
    radio.close()
    assert (tmp_path / "history").read_text() == ""


@pytest.mark.parametrize(
    ("found", "restored"), [("auto", "auto"), ("700", "700"), ("0", "0"), ("2000", "auto")]
)
def test_closing_restores_the_power(wifi, setting, tmp_path, found, restored):
    (tmp_path / "mbm").write_text(found)
    radio = wifi()
    radio.apply(setpoint(10))
    radio.apply(setpoint(12))
    radio.silence()
    radio.close()
    assert setting() == restored
    assert not list(tmp_path.glob("dfrelay-iw-*"))


def test_an_interface_that_was_down_is_not_restored_to_0_dbm(wifi, setting, tmp_path):
    (tmp_path / "down").touch()
    radio = wifi()
    radio.apply(setpoint(10))
    (tmp_path / "down").unlink()
    radio.close()
    assert setting() == "auto"


@pytest.mark.parametrize("found", ["auto", "700"])
@pytest.mark.parametrize("last_dbm", [3, 30])
@pytest.mark.parametrize("gets_a_setpoint", [False, True])
def test_the_successor_of_a_killed_agent_restores_the_power(
    wifi, setting, tmp_path, found, last_dbm, gets_a_setpoint
):
    (tmp_path / "mbm").write_text(found)
    wifi().apply(setpoint(12))
    wifi().apply(setpoint(last_dbm))
    successor = wifi()
    successor.silence()
    if gets_a_setpoint:
        successor.apply(setpoint(10))
    successor.close()
    assert setting() == found


def test_an_agent_may_be_killed_before_it_reads_the_power_back(wifi, setting, tmp_path):
    (tmp_path / "interrupt").touch()
    with pytest.raises(RuntimeError):
        wifi().apply(setpoint(3))
    (tmp_path / "interrupt").unlink()
    assert setting() == "300"
    wifi().close()
    assert setting() == "auto"


def test_a_power_that_the_user_set_after_a_kill_is_the_one_restored(wifi, setting, tmp_path):
    wifi().apply(setpoint(3))
    (tmp_path / "mbm").write_text("900")
    successor = wifi()
    successor.apply(setpoint(3))
    successor.close()
    assert setting() == "900"


@pytest.mark.parametrize("flaw", ["damaged", "another user's"])
def test_a_note_that_cannot_be_trusted_is_ignored(wifi, setting, tmp_path, monkeypatch, flaw):
    if flaw == "another user's":
        other = os.geteuid() + 1
        monkeypatch.setattr(os, "geteuid", lambda: other)
    wifi().apply(setpoint(3))
    (note,) = tmp_path.glob("dfrelay-iw-*")
    if flaw == "damaged":
        note.write_text("{")
    wifi().close()
    assert setting() == "300"


def test_a_note_that_cannot_be_written_is_no_fault(wifi, setting, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    radio = wifi()
    radio.apply(setpoint(3))
    radio.close()
    assert setting() == "auto"
    assert caplog.text.count("cannot be restored if the agent is killed") == 1


@pytest.mark.parametrize(
    ("quirk", "warning"), [("none", "sends at 20 dBm, below its setpoint"), ("mute", "no power")]
)
def test_a_power_that_reads_back_lower_or_not_at_all_is_only_logged(
    wifi, tmp_path, caplog, quirk, warning
):
    (tmp_path / quirk).touch()
    radio = wifi()
    radio.apply(setpoint(30))
    radio.apply(setpoint(27))
    assert (tmp_path / "history").read_text().split() == ["3000", "2700"]
    assert caplog.text.count(warning) == 1


@pytest.mark.parametrize(
    ("lowest", "mbm", "cure"),
    [("0", "0", "raise the node's"), ("-10", "0", "raise the node's"), ("2", "200", "lower min_")],
)
def test_a_setpoint_below_the_lowest_power_is_reported(wifi, setting, lowest, mbm, cure):
    with pytest.raises(RuntimeError, match=rf"above the setpoint of -7\.0 dBm; {cure}"):
        wifi(min_power_dbm=lowest).apply(setpoint(-7))
    assert setting() == mbm


def test_a_setpoint_a_hair_below_the_lowest_power_is_no_fault(wifi, setting):
    wifi().apply(setpoint(-0.1))
    assert setting() == "0"


@pytest.mark.parametrize(
    ("fault", "message"), [("deaf", "0 dBm but reports 20"), ("denied", "CAP_NET_ADMIN")]
)
def test_a_radio_that_stays_loud_is_reported(wifi, tmp_path, fault, message):
    (tmp_path / fault).touch()
    radio = wifi()
    with pytest.raises(RuntimeError, match=message):
        radio.apply(setpoint(10))
    with pytest.raises(RuntimeError, match=message):
        radio.silence()


def test_an_adapter_that_reads_back_at_least_3_dbm_fails_only_below_that(wifi, setting, tmp_path):
    (tmp_path / "two-chains").touch()
    radio = wifi(steady_dbm=20)
    radio.apply(mesh_setpoint(-4))
    assert (setting(), radio.sending_dbm()) == ("300", 3)
    with pytest.raises(RuntimeError, match="lowest power, 3 dBm, above the node's limit of 1"):
        wifi(steady_dbm=1).silence()


def test_bad_setups(wifi, monkeypatch):
    with pytest.raises(RuntimeError, match="No such device"):
        wifi(interface="wlan9").measure()
    with pytest.raises(ValidationError, match="mac"):
        wifi(stations={"gateway": {"mac": "02:00", "power_dbm": "20"}})
    monkeypatch.setattr("shutil.which", lambda *_, **__: None)
    with pytest.raises(InputError, match="iw is not installed"):
        wifi()


def test_a_station_needs_its_power_except_in_a_mesh(wifi, tmp_path):
    stations = {"gateway": {"mac": MAC}}
    with pytest.raises(InputError, match="gateway has no power_dbm, so it can never be measured"):
        wifi(stations=stations)
    (tmp_path / "dump").write_text(f"Station {MAC} (on wlan0)\n\tsignal: -45 dBm\n")
    radio = wifi(stations=stations, steady_dbm=20)
    assert (radio.measure(), radio.listen()) == ({}, {"gateway": -45})


@pytest.mark.parametrize(("inactive", "heard"), [(1100, {"gateway": -45}), (2000, {})])
def test_listening_takes_the_last_frame_if_it_is_recent(wifi, tmp_path, inactive, heard):
    lines = f"inactive time:\t{inactive} ms", "signal: -45 dBm", "signal avg: -38 dBm"
    (tmp_path / "dump").write_text("\n\t".join([f"Station {MAC} (on wlan0)", *lines]))
    radio = wifi(steady_dbm=20)
    assert (radio.measure(), radio.listen()) == ({"gateway": -58}, heard)


def test_one_dump_serves_an_interval_and_no_more(wifi, tmp_path):
    (tmp_path / "dump").write_text(f"Station {MAC} (on wlan0)\n\tsignal: -45 dBm\n")
    radio = wifi(steady_dbm=20)
    assert radio.measure() and radio.listen()
    assert (tmp_path / "dumps").read_text().split() == ["dump"]
    (tmp_path / "dump").write_text("")
    assert radio.listen() == {}


@pytest.mark.parametrize(("quirk", "dbm"), [("none", 20), ("mute", None), ("down", None)])
def test_the_sending_power_is_what_the_interface_reports(wifi, tmp_path, quirk, dbm):
    (tmp_path / quirk).touch()
    radio = wifi(steady_dbm=30)
    radio.apply(mesh_setpoint(27))
    assert radio.sending_dbm() == dbm


@pytest.mark.parametrize(
    ("powers", "limit", "mbm"),
    [
        ([7.2], 20, "800"),
        ([7.0001], 20, "700"),
        ([3, 12, 12], 20, "1200"),
        ([17.3], 17.5, "1700"),
        ([-12], 20, "0"),
        ([-12], 0, "0"),
    ],
)
def test_in_a_mesh_the_power_is_that_of_the_neediest_link(
    wifi, setting, caplog, powers, limit, mbm
):
    wifi(steady_dbm=limit).apply(mesh_setpoint(*powers))
    assert (setting(), caplog.text) == (mbm, "")


def test_in_a_mesh_the_budget_holds_even_if_the_node_sends_all_the_time(wifi, setting, caplog):
    radio = wifi(steady_dbm=10)
    radio.apply(mesh_setpoint(18))
    radio.apply(mesh_setpoint(16))
    assert setting() == "1000"
    assert caplog.text.count("set the node's peak_dbm to 10") == 1


def test_a_silent_mesh_node_is_as_audible_as_its_limit_allows(wifi, setting):
    radio = wifi(steady_dbm=14.7)
    radio.silence()
    assert setting() == "1400"
    radio.apply(mesh_setpoint(3))
    radio.silence()
    assert setting() == "1400"
    radio.close()
    assert setting() == "auto"


@pytest.mark.parametrize(("lowest", "limit"), [(0, -3), (8, 5)])
def test_a_mesh_node_whose_limit_is_below_the_lowest_power_is_reported(
    wifi, setting, lowest, limit
):
    radio = wifi(steady_dbm=limit, min_power_dbm=lowest)
    for call in (radio.silence, lambda: radio.apply(mesh_setpoint(-10))):
        with pytest.raises(RuntimeError, match=f"{lowest} dBm, above the node's limit of {limit}"):
            call()
        assert setting() == str(100 * lowest)
