"""One survey, kept in each of the ways in which people keep one."""

import gzip
import io
import json
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from dfrelay.errors import InputError
from dfrelay.traces.reader import Trace
from dfrelay.traces.reading import Reading

NODES = ["pump", "mast", "barn"]
MATRIX = np.array([[0, -71, -93], [-72, 0, -68], [-92, -69, 0]])
LINKS = [(a, b, int(MATRIX[a, b])) for a in range(3) for b in range(3) if a != b]
NAMED = {(NODES[a], NODES[b]): db for a, b, db in LINKS}
NUMBERED = {(f"n{a}", f"n{b}"): db for a, b, db in LINKS}
RECORDS = [{"src": a, "dst": b, "rssi": db} for (a, b), db in NAMED.items()]
COLUMNS = {key: [record[key] for record in RECORDS] for key in RECORDS[0]}
MAPS = {a: {b: db for (x, b), db in NAMED.items() if x == a} for a in NODES}
WITH_NAN = np.where(MATRIX, MATRIX, np.nan)


def lines(row, header=""):
    return header + "".join(
        row.format(a=NODES[a], b=NODES[b], i=a, j=b, db=db, loss=-db, n=n, up=db + n) + "\n"
        for n, (a, b, db) in enumerate(LINKS)
    )


def saved(save, *values, **named):
    save(file := io.BytesIO(), *values, **named)
    return file.getvalue()


def heard_by(node):
    return [{"id": a, "rssi": db} for (a, b), db in NAMED.items() if b == node]


def gateway(name, db):
    return {"ids": {"gateway_id": name}, "rssi": db, "location": {"source": "REGISTRY"}}


def gains(trace):
    return {(sample.sender, sample.receiver): round(sample.gain_db, 6) for sample in trace}


WITH_NAMES = {
    "matrix": ",pump,mast,barn\npump,,-71,-93\nmast,-72,,-68\nbarn,-92,-69,\n",
    "matrix in a sheet": "Survey 2024;;;;\n;;;;\n;;pump;mast;barn\n;pump;x;-71,0;-93\n"
    ";mast;-72;x;-68\n;barn;-92;-69;x\n",
    "matrix by receiver": "to\\from,pump,mast,barn\nbarn,-93,-68\npump,,-72,-92\nmast,-71,,-69\n",
    "matrix with no corner": "  pump mast barn\npump NA -71 -93\nmast -72 NA -68\nbarn -92 -69 NA",
    "matrix with labels on top": "pump,mast,barn\n0,-71,-93\n-72,0,-68\n-92,-69,0\n",
    "matrix with labels beside": "pump,,-71,-93\nmast,-72,,-68\nbarn,-92,-69,\n",
    "matrix with means": ",pump,mast,barn,Mean\npump,,-71,-93,-82\nmast,-72,,-68,-70\n"
    "barn,-92,-69,,-80.5\nMean,-82,-70,-80.5,\n",
    "matrix of losses": "path loss,pump,mast,barn\npump,,71,93\nmast,72,,68\nbarn,92,69,\n",
    "spaces": lines("{a} {b} {db}"),
    "aligned": lines(" {a}   {b} \t{db} dBm", "% from lab to roof, signal\nsrc  dst  RSSI (dBm)\n"),
    "header as a remark": lines("{db} {b} {a}\n# mast pump -1", "# rssi dst src\n"),
    "path loss": lines("{a},{b},{loss}", "from,to,path loss (dB)\n"),
    "gain": lines("{a},{b},{db},20", "tx,rx,gain_db,tx_power\n"),
    "each row's power": lines("{a},{b},{n},{up}", "src,dst,txpower,rssi\n"),
    "powers in dBm": lines("{a},{b},{n},{up}", "tx,rx,tx_dbm,rx_dbm\n"),
    "power in mW": lines("{a},{b},1,{db}", "src,dst,TX power (mW),rssi\n"),
    "neighbours": lines("{b},{a},{db},0.1", "node,neighbour,rssi,loss\n"),
    "times and no header": lines("171800000{n},{a},{b},{db}"),
    "JSON": json.dumps(RECORDS, indent=2),
    "JSON Lines": gzip.compress("\n".join(map(json.dumps, RECORDS)).encode()),
    "JSON on one long line": json.dumps([RECORDS[0] | {"note": "x" * 2**20}, *RECORDS]),
    "JSON rows": json.dumps([[*record.values()] for record in RECORDS]),
    "JSON columns": json.dumps(COLUMNS),
    "JSON from pandas": json.dumps({key: dict(enumerate(each)) for key, each in COLUMNS.items()}),
    "JSON graph": json.dumps({"nodes": [{"id": "unheard"}], "links": RECORDS}),
    "JSON maps": json.dumps(MAPS),
    "JSON matrix": json.dumps({"nodes": NODES, "rssi": MATRIX.tolist()}),
    "JSON neighbours": json.dumps([{"node": n, "neighbors": heard_by(n)} for n in NODES]),
    "JSON with lists of samples": json.dumps(
        [r | {"rssi": [r["rssi"] - 1, r["rssi"] + 1]} for r in RECORDS]
    ),
    "JSON of a LoRaWAN server": "\n".join(
        json.dumps({"ids": {"device_id": a}, "up": {"rx": [gateway(*b) for b in MAPS[a].items()]}})
        for a in NODES
    ),
    "npy of records": saved(np.save, np.rec.fromarrays(COLUMNS.values(), names=[*COLUMNS])),
    "npz": saved(np.savez, names=NODES, path_loss=-MATRIX, xy=np.ones((3, 2))),
    "mat with labels": saved(savemat, {"s": {"R": WITH_NAN, "ids": np.array(NODES, object)}}),
    "mat of vectors": saved(savemat, COLUMNS),
}
WITH_NUMBERS = {
    "matrix": "0,-71,-93\n-72,0,-68\n-92,-69,0\n",
    "matrix from savetxt": saved(np.savetxt, WITH_NAN),
    "matrices of several runs": "0 -71 -93\n-72 0 -68\n-92 -69 0\n\n" * 50,
    "matrix of a pivot table": "#DIV/0!,-71,-93\n-72,#DIV/0!,-68\n-92,-69,#DIV/0!\n",
    "matrix from pandas": ",0,1,2\n0,,-71,-93\n1,-72,,-68\n2,-92,-69,\n",
    "table from savetxt": saved(np.savetxt, LINKS),
    "TOSSIM": lines("gain\t{i}\t{j}\t{db}.0", "noise\t7\t-104.0\t4.0\n"),
    "TOSSIM as CSV": lines("gain,{i},{j},{db}"),
    "Castalia": "#0 is the hip\n0>1:71,2:93\n\n1>0:72,2:68\n2>0:92,1:69",
    "Castalia with spaces": lines(" {i} > {j} : {loss}.0, # dB"),
    "Castalia from a sheet": '#;\n"0>1:71";"2:93"\n1>0:72\t2:68\n;;\n2>0:92;1:69;\n',
    "JSON": json.dumps(WITH_NAN.tolist()),
    "npy": saved(np.save, WITH_NAN.astype(np.float32)),
    "npy of rows": saved(np.save, np.array(LINKS, float)),
    "npy of layers": saved(np.save, np.stack([MATRIX] * 2)),
    "mat": saved(savemat, {"rssi": MATRIX, "count": 3}),
    "mat of layers": saved(savemat, {"rssi": np.dstack([MATRIX] * 4)}, do_compression=True),
}


@pytest.mark.parametrize("kind", WITH_NAMES)
def test_files_that_name_their_nodes(read, kind):
    trace = read(WITH_NAMES[kind])
    assert gains(trace) == NAMED
    assert not trace.skipped


@pytest.mark.parametrize("kind", WITH_NUMBERS)
def test_files_that_number_their_nodes(read, kind):
    trace = read(WITH_NUMBERS[kind])
    assert gains(trace) == NUMBERED
    assert not trace.skipped


# What the refusal says, the file, and the options that settle it.
AMBIGUOUS = [
    ("--values loss", lines("{a},{b},{loss}", "src,dst,rssi\n"), {"values": "loss"}),
    ("--values loss", "0,71,93\n72,0,68\n92,69,0\n", {"values": "loss"}),
    ("--values loss", ",71,93\n72,,68\n92,69,\n", {"values": "loss"}),
    (
        "--column power=",
        lines("{a},{b},{db},-59", "tx,rx,rssi,txPower\n"),
        {"columns": {"power": ""}},
    ),
    ("or loss=3", lines("{i} {j} {loss}"), {"values": "loss"}),
    ("or linear", saved(np.save, 10 ** (WITH_NAN / 10)), {"values": "linear"}),
    ("--offset-db", saved(np.savetxt, WITH_NAN + 100), {"offset_db": -100}),
    ("--matrix senders", "-1,-72,-92\n-71,-2,-69\n-93,-68,-3\n", {"matrix": "receivers"}),
    ("R (3×3), S (3×3)", saved(savemat, {"R": MATRIX, "S": MATRIX - 1}), {"variable": "R"}),
    (
        "among 'listener', 'talker', 'level'",
        lines("{b},{a},{db}", "listener,talker,level\n"),
        {"columns": {"sender": "Talker", "receiver": "1", "rssi": "level"}},
    ),
    (
        "2: ids such as '0', 3: ids such as '1', 4: ids such as '26'",
        lines("{db} {i} {j} 26"),
        {"columns": {"sender": "2", "receiver": "3"}},
    ),
    (
        "--column rssi=3",
        lines("{a},{b},-1,{db}", "src,dst,rssi,RSSI\n"),
        {"columns": {"rssi": "4"}},
    ),
]


@pytest.mark.parametrize(("message", "content", "reading"), AMBIGUOUS, ids=range(len(AMBIGUOUS)))
def test_an_ambiguous_file_is_refused_until_an_option_settles_it(read, message, content, reading):
    with pytest.raises(InputError, match=re.escape(message)):
        gains(read(content))
    assert gains(read(content, **reading)) in (NAMED, NUMBERED)


@pytest.mark.parametrize(
    "content",
    [
        "1718000000,b1,-70\n1718000001,b2,-71\n",
        "2024-06-10 06:13:20 b1 -70\n2024-06-10 06:13:21 b2 -71\n",
        "10/06/2024 06:13,b1,-70\n10/06/2024 06:13,b2,-71\n",
        "1,b1,-70\n2,b2,-71\n3,b1,-70\n4,b2,-71\n",
        "0.25,b1,-70\n0.5,b2,-71\n",
        "timestamp,beacon,rssi\n1,b1,-70\n2,b2,-71\n",
        '{"mac": "b1", "rssi": -70}\n{"mac": "b2", "rssi": -71}\n',
    ],
)
def test_a_log_of_one_receiver_needs_its_name(read, content):
    with pytest.raises(InputError, match="--receiver NAME"):
        gains(read(content))
    assert gains(read(content, receiver="gw")) == {("b1", "gw"): -70, ("b2", "gw"): -71}


def test_a_log_with_a_column_for_each_sender(read):
    content = "time,x,y,b1,b2\n5,-1,-2,-70,\n6,-1,-2,,-71\n"
    with pytest.raises(InputError, match="--matrix receivers"):
        gains(read(content))
    samples = list(read(content, matrix="receivers", receiver="gw"))
    assert samples == [("b1", "gw", -70, 5, ()), ("b2", "gw", -71, 6, ())]


def test_broadcast_addresses_are_not_nodes(read):
    groups = "ff:ff:ff:ff:ff:ff 0xFFFF 65535 255.255.255.255 Broadcast 33:33:00:00:00:01 ff02::1a"
    trace = read(lines("{a},{b},{db}") + "".join(f"pump,{to},-70\n" for to in groups.split()))
    assert gains(trace) == NAMED
    assert trace.describe_skipped() == [
        "skipped 7 rows whose receiver is a broadcast or multicast address (first on line 7)"
    ]


@pytest.mark.parametrize(
    ("titles", "cells", "time"),
    [
        ("time_ms", "1500", 1.5),
        ("date,time", "2024-06-10,06:13:20", 1718000000),
        ("Date ISO", "2024-06-10 06:13:20", 1718000000),
        ("time_utc", "2024-06-10 06:13:20", 1718000000),
        ("Timestamp,Date ISO", "1718000000.5,2024-06-10 08:13:20", 1718000000.5),
        ("date,time", "10 Jun 2024,06:13:20", 1718000000),
        ("Date", "45453.5", 45453.5 * 86400),
    ],
)
def test_a_title_may_say_how_time_is_counted(read, titles, cells, time):
    (sample,) = read(f"{titles},src,dst,rssi\n{cells},a,b,-70\n")
    assert sample.time == time


@pytest.mark.parametrize(
    ("text", "time"),
    [
        ("Mon Jun 10 06:13:20 2024", 1718000000),
        ("Sun Jun  9 06:13:20 UTC 2024", 1718000000 - 86400),
        ("Mon, 10 Jun 2024 08:13:20 +0200", 1718000000),
        ("Mon Jun 10 2024 01:13:20 GMT-0500 (Central Daylight Time)", 1718000000),
        ("10-Jun-2024 06:13:20", 1718000000),
        ("2024-Jun-10 06:13", 1718000000 - 20),
        ("10/Jun/2024:06:13:20 +0000", 1718000000),
        ("Jun 10, 2024 06:13:20.250000000", 1718000000.25),
        ("Monday, June 10, 2024 6:13:20 PM", 1718000000 + 12 * 3600),
        ("June 10, 2024 12:13:20 AM", 1718000000 - 6 * 3600),
        ("Mon Jun 10 06:13:20 CST 2024", None),
        ("Jun 10 06:13:20", None),
        ("10-Jun-24 06:13:20", None),
        ("Jun 31 06:13:20 2024", None),
    ],
)
def test_a_month_may_have_its_name(read, text, time):
    (sample,) = read(f"Timestamp;src;dst;rssi\n{text};a;b;-70\n")
    assert sample.time == time


def test_a_time_that_cannot_be_read_is_quoted(read):
    rows = ",a,b,-70\n01/02/23 15:20,a,b,-70\nnoon,a,b,-70\n"
    trace = read(f"When,src,dst,rssi\n{rows}", columns={"time": "When"})
    assert [sample.time for sample in trace] == [None] * 3
    cause = "could not read the time of 2 rows, such as '01/02/23 15:20' under 'When' on line 3"
    assert f"{cause}; only a replay needs times" in trace.notes
    assert trace.how_to_give_times().startswith(f"{cause}; write times as")

    trace = read(f"When,src,dst,rssi\n{rows}")
    assert gains(trace)
    assert "--column time=TITLE" in trace.how_to_give_times()


def test_a_broken_link_in_a_path_loss_map_is_counted(read):
    trace = read("0>1:71,2:x,3\n1:72\n")
    assert gains(trace) == {("n0", "n1"): -71}
    assert trace.describe_skipped() == [
        "skipped 1 row whose path loss is not a number (line 1)",
        "skipped 1 row with no path loss (line 1)",
        "skipped 1 row with no sender (line 2)",
    ]


@pytest.mark.parametrize("given", [["."], ["a", "b"]])
def test_notes_tell_files_of_the_same_name_apart(tmp_path, given):
    for folder, row in ("a", "x,y,-70,5"), ("b", "x,y,,5\nx,y,-70,noon"):
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "log.csv").write_text(f"src,dst,rssi,time\n{row}\n")
    (tmp_path / "b/notes.txt").write_text("It rained.")
    trace = Trace(*(tmp_path / each for each in given))
    assert gains(trace)
    assert trace.describe_skipped() == ["skipped 1 row with no RSSI (line 2 of b/log.csv)"]
    assert "left out b/notes.txt (" in "".join(trace.notes)
    assert "on line 3 of b/log.csv" in "".join(trace.notes)


def test_a_line_of_json_that_was_cut_short_is_counted(read):
    trace = read("\n".join(map(json.dumps, RECORDS)) + '\n{"src": "pump", "dst": "x", "rssi": -7')
    assert gains(trace) == NAMED
    assert trace.skipped.total() == 1


BAD = {
    "correct the JSON": json.dumps(RECORDS, indent=1)[:-9],
    "nested too deeply": "[" * 100_000,
    "holds Python objects": saved(np.save, np.array([MAPS])),
    "complex numbers": saved(np.save, MATRIX * 1j),
    "array of 3×3×3": saved(np.save, np.stack([MATRIX] * 3)),
    "damaged or cut short": saved(savemat, {"rssi": MATRIX})[:-20],
    "save it again with -v7": b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(400),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_files(read, message):
    with pytest.raises(InputError, match=f"survey: .*{message}"):
        gains(read(BAD[message]))


def test_a_folder_is_read_whole_and_says_what_it_left_out(tmp_path):
    (tmp_path / "day 2").mkdir()
    (tmp_path / "a.csv").write_text(lines("{a},{b},{db}"))
    (tmp_path / "day 2/b.k7").write_text('{"txpower": 5}\nsrc,dst,rssi\nbarn,well,-50\n')
    for other in "notes.txt", "README", ".hidden", "site.yaml":
        (tmp_path / other).write_text("It rained.")
    trace = Trace(tmp_path, tmp_path / "a.csv")
    assert gains(trace) == NAMED | {("barn", "well"): -55}
    assert trace.used == 7
    assert [*trace.notes][-1].startswith("left out notes.txt (")


def test_the_names_of_files_may_give_the_nodes(tmp_path):
    for (sender, receiver), db in NAMED.items():
        (tmp_path / f"at {receiver}").mkdir(exist_ok=True)
        (tmp_path / f"at {receiver}/{sender}_run1.txt").write_text(f"{db}\n{db}\n")
    assert gains(Trace(tmp_path, reading=Reading(file_names="at {receiver}/{sender}_*"))) == NAMED
    with pytest.raises(InputError, match="no file's name fits"):
        Trace(tmp_path, reading=Reading(file_names="{sender}.csv"))


PIECES = [*',;\t \n\n\n"[]{}:#', "a", "b", "0", "1", "-70", "src", "dst", "rssi", "gain ", "1e999"]
JSON = st.recursive(
    st.sampled_from([None, True, 0, 1, -70, "a", ""]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["src", "dst", "rssi", "columns", "data"]), inner)
    ),
    max_leaves=12,
)
READINGS = [{}, {"matrix": "senders"}, {"receiver": "r"}, {"matrix": "senders", "sender": "s"}]


@settings(max_examples=200)
@given(
    st.lists(st.sampled_from(PIECES), max_size=25).map("".join) | JSON.map(json.dumps),
    st.sampled_from(READINGS),
)
def test_any_text_gives_gains_or_a_refusal(tmp_path_factory, text, reading):
    (path := tmp_path_factory.getbasetemp() / "any-text").write_text(text)
    try:
        assert max(gains(Trace(path, reading=Reading(**reading))).values()) < 0
    except InputError as error:
        assert str(error).startswith(f"{path}: ")
