"""What other tools write: iw, EMANE, AREDN, Meshtastic and batctl."""

import json
import subprocess
import sys

import pytest

from dfrelay.errors import InputError
from dfrelay.traces.reader import Trace
from dfrelay.traces.reading import Reading
from tests.core.traces.test_kinds import gains
from tests.support import ROOT, shared

INPUTS = ROOT / "tests/inputs"
A, B = "02-00-00-00-00-0a", "02-00-00-00-00-0b"


def station(last, *fields, on="mesh0"):
    return "\n\t".join([f"Station 02:00:00:00:00:{last} (on {on})", *fields]) + "\n"


def test_a_station_dump_needs_its_receiver():
    with pytest.raises(InputError, match=r"is a station dump.*--file-names '\{receiver\}.txt'"):
        gains(Trace(INPUTS / "stations"))


def test_every_station_without_a_measurement_is_counted_and_named(read):
    dump = (
        "\tsignal: -50 dBm\nroot@mast:~# iw dev mesh0 station dump\n"
        + station("0a", "signal: -70 dBm", "signal avg:\t-71 [-73, -75] dBm", "signal: -1 dBm")
        + station("0b", "signal: 0 dBm", "last ack signal:-32 dBm")
        + station("0", "signal avg: -20 dBm")
        + station("0c", "inactive time:\t60000 ms", "signal: -45 dBm", on="mesh1")
    )
    trace = read(dump, receiver="mast")
    assert gains(trace) == {(A, "mast"): -71}
    assert trace.describe_skipped() == [
        "skipped 3 rows with no sender (first on line 1)",
        "skipped 1 row for which the adapter gave no signal (line 7)",
        "skipped 1 row of a station that was silent for over 10 s (line 12)",
    ]
    assert trace.notes.keys() >= {
        "ignored 1 line that iw did not print (line 2)",
        "took the interfaces mesh0, mesh1 of one file for one radio",
        f"left out, with no usable measurement: {B}, 02-00-00-00-00-0c",
    }


def test_repeated_dumps_have_their_times(read):
    dumps = (
        station("0A", f"signal: -7{n} dBm", f"current time:\t171800000{n}500 ms") for n in (0, 1)
    )
    samples = list(read("".join(dumps).replace("\t", ""), receiver="mast"))
    assert samples == [(A, "mast", -70, 1718000000.5, ()), (A, "mast", -71, 1718000001.5, ())]


def test_dumps_from_real_devices():
    reading = Reading(receiver="ap")
    assert [*gains(Trace(shared("data/iw/openwrt-station.txt"), reading=reading)).values()] == [-26]
    with pytest.raises(InputError, match=r"3 rows for which the adapter gave no .*another adapter"):
        gains(Trace(shared("data/iw/raspberrypi-no-signal.txt"), reading=reading))


def test_the_parser_that_agents_share_is_light():
    code = "import sys, dfrelay.traces.iw; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_one_loss_in_an_event_log_holds_both_ways_unless_another_is_stated(read):
    log = "0.0 nem:1 pathLoss nem:2,71,72 nem:3,93 # at rest\n5.0\tnem:2  pathloss nem:1,80\n"
    assert {sample[:4] for sample in read(log)} == {
        *[("n1", "n2", -71, 0), ("n2", "n1", -72, 0), ("n1", "n3", -93, 0), ("n3", "n1", -93, 0)],
        *[("n2", "n1", -80, 5), ("n1", "n2", -80, 5)],
    }


def test_what_is_no_path_loss_in_an_event_log_is_counted(read):
    trace = read("0 nem:7 location gps 40.1,-74.5,3\n0 nem:1 pathloss nem:2,71 nem:3\n0 nem\n")
    assert gains(trace) == {("n1", "n2"): -71, ("n2", "n1"): -71}
    assert trace.skipped.total() == 3
    assert "left out, with no usable measurement: n7" in trace.notes


@pytest.mark.parametrize("join", [json.dumps, lambda each: "\n".join(map(json.dumps, each))])
def test_aredn_nodes_keep_one_name_across_their_reports(read, join):
    def report(node, hostname, signal):
        links = {
            "10.1.0.1": {"hostname": hostname, "linkType": "RF", "signal": signal},
            "10.2.0.1": {"hostname": hostname, "linkType": "TUN", "signal": -20},
        }
        return {"node": node, "link_info": links, "interfaces": [{"mac": "02:00:00:00:00:01"}]}

    reports = [report("Mast", "pump.local.mesh", -71), report("pump", "mid1.mast.local.mesh", -72)]
    trace = read(join([*reports, {"node": "well", "link_info": []}]))
    assert gains(trace) == {("pump", "Mast"): -71, ("Mast", "pump"): -72}
    assert trace.skipped == {"of a link by cable or tunnel": 2}
    assert "left out, with no usable measurement: well" in trace.notes


def test_a_damaged_aredn_report_is_counted(read):
    with pytest.raises(InputError, match="1 row with no node or no link_info"):
        gains(read('{"node": "mast", "link_info": true}'))


@pytest.mark.parametrize(
    ("content", "reading"),
    [
        ("src,dst,SNR (dB)\na,b,-2\nb,a,6\n", {}),
        ("src,dst,rx snr\na,b,-2\nb,a,6\n", {"columns": {"rssi": "rx snr"}}),
        ("a b -2\nb a 6\n", {"values": "snr"}),
        ("snr,a,b\na,,-2\nb,6,\n", {}),
    ],
)
def test_snr_needs_the_noise(read, content, reading):
    with pytest.raises(InputError, match=r"holds SNR .* --noise-dbm"):
        gains(read(content, **reading))
    assert gains(read(content, noise_dbm=-100, **reading)) == {("a", "b"): -102, ("b", "a"): -94}


def test_snr_gives_way_to_rssi_and_may_be_turned_into_it_with_an_offset(read):
    assert gains(read("src,dst,snr,rssi\na,b,6,-70\n", noise_dbm=-100)) == {("a", "b"): -70}
    trace = read("src,dst,snr\na,b,6\n", columns={"rssi": "snr"}, offset_db=-100)
    assert gains(trace) == {("a", "b"): -94}


@pytest.mark.parametrize("headings", [0, 2])
@pytest.mark.parametrize("reading", [{}, {"receiver": "pump", "values": "loss"}])
def test_batctl_has_no_signal(read, headings, reading):
    lines = (INPUTS / "originators.txt").read_text().splitlines(keepends=True)
    with pytest.raises(InputError, match=r"link quality and no signal.*iw dev DEV station dump"):
        gains(read("".join(lines[2 - headings :]), **reading))


def test_a_column_of_link_quality_is_called_that(read):
    with pytest.raises(InputError, match="'tq' is link quality"):
        gains(read(json.dumps([{"orig_address": "a", "neigh_address": "b", "tq": 251}])))
