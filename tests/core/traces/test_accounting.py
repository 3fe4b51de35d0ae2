"""No row is lost, and no node is made up, without a word."""

import json
import re

import numpy as np
import pytest

from dfrelay.errors import InputError
from dfrelay.traces.reader import Trace
from dfrelay.traces.reading import Reading
from tests.core.traces.test_kinds import gains, saved

TABLE = "src,dst,rssi\na,b,-70\nb,a,-71\n"
RIGHT = {("a", "b"): -70, ("b", "a"): -71}
LINKS = [{"src": a, "dst": b, "rssi": db} for (a, b), db in RIGHT.items()]
MATRIX = [[None, "-70"], ["-71", None]]

# What must be said, and a file that has just the two links and something else.
LEFT_OUT = {
    "skipped 1 row above the start of the table (line 1)": "c,a,-50\n" + TABLE,
    "ignored 2 lines above the table (first on line 1)": "Survey\nof the roof\n" + TABLE,
    "ignored 2 lines marked as a remark": f"# roof\n{TABLE}#c,a,-50\n",
    "no usable measurement: c": TABLE + "c,a,\n",
    "no usable measurement: d": ",a,b,d\na,,-70,\nb,-71,,\nd,,,\n",
    "but not both, for 'c'": ",a,b\na,,-70\nb,-71,\nc,,\n",
    "took 'Total' for a summary": ",a,b,Total\na,,-70,-70\nb,-71,,-71\n",
    "1 row whose receiver is a signal level": "src dst rssi n\na b -70 -95\nb a -71\na -70 -95\n",
    "1 row with a total or a mean": "run,src,dst,rssi\n1,a,b,-70\n2,b,a,-71\nTotal,2,2b,-141\n",
    "1 row with no sender": TABLE + "00:00:00:00:00:00,a,-50\n",
    "1 row cut short": "rssi,src,dst,pdr\n-70,a,b,1\n-71,b,a,1\n-50,a,ma",
    "1 row with a cell to the left": ",a,b,-70\n,b,a,-71\n" * 60 + "c,a,b,-50\n",
    "1 row whose receiver is a list": json.dumps(
        [*LINKS, {"src": "a", "dst": [*"bc"], "rssi": -5}]
    ),
    "ignored 'nodes', which holds no links": json.dumps({"nodes": [{"id": "c"}], "links": LINKS}),
    "1 row with no RSSI": json.dumps({"old": LINKS, "new": [{"src": "a", "dst": "b"}, *LINKS]}),
    "left out the levels under 'back.rssi'": json.dumps(
        [
            {"src": a, "dst": b, "out": {"rssi": db}, "back": {"rssi": -5}}
            for (a, b), db in RIGHT.items()
        ]
    ),
    "read only the last 'a'": '{"a": {"c": -50}, "b": {"a": -71}, "a": {"b": -70}}',
    "ignored the keys 'txpower'": "\n".join(map(json.dumps, [*LINKS * 500, {"txpower": 5}])),
    "1 row with no whole JSON object (line 3)": "\n".join(map(json.dumps, LINKS)) + '\n{"src": ',
    "ignored the variables 'noise'": json.dumps({"ids": [*"ab"], "noise": [-95, -94], "R": MATRIX}),
    "ignored the variables 'txpower'": saved(
        np.savez, src=[*"ab"], dst=[*"ba"], rssi=[-70, -71], txpower=5
    ),
}


@pytest.mark.parametrize("said", LEFT_OUT)
def test_what_is_left_out_is_said(read, said):
    trace = read(LEFT_OUT[said])
    assert gains(trace) == RIGHT
    assert said in "\n".join([*trace.describe_skipped(), *trace.notes])


WHOLE = {
    "files joined with their marks": "a,b,-70\n\ufeffb,a,-71\n",
    "an invisible character": "a,b,-70\nb\u200b,a,-71\n",
    "colour codes": "a,b,-70\n\x1b[32mb\x1b[0m,a,-71\n",
    "rows of means": "kind,src,dst,rssi\nmean,a,b,-70\nmean,b,a,-71\n",
    "matrices in two orders": ",a,b\na,,-70\nb,-71,\n,b,a\na,-70,\nb,,-71\n",
    "links by number": json.dumps({"survey": {"links": dict(enumerate(LINKS))}}),
    "links by name": json.dumps({"links": {"out": LINKS[0], "back": LINKS[1]}}),
    "lists by name": json.dumps({"monday": LINKS[:1], "tuesday": LINKS[1:]}),
    "neighbours by name": json.dumps(
        [{"node": b, "neighbours": {a: {"rssi": db}}} for (a, b), db in RIGHT.items()]
    ),
}


@pytest.mark.parametrize("kind", WHOLE)
def test_files_that_are_read_whole(read, kind):
    trace = read(WHOLE[kind])
    assert gains(trace) == RIGHT
    assert not trace.skipped


REFUSED = {
    "line 4 is a header with the columns in another order": TABLE + "dst,src,rssi\nb,a,-70\n",
    "text before its JSON starts on line 2": "// survey\n" + json.dumps(LINKS, indent=1),
    "its JSON starts on line 3": "\n$ cat log\n" + "\n".join(map(json.dumps, LINKS)),
    "whose sender is a list": json.dumps({"src": [*"ab"], "dst": [*"ba"], "rssi": [-70]}),
    "1: text such as '0.0 id:1 loss id:2'": "0.0 id:1 loss id:2,x id:3,-93\n",
    "2: text such as 'rssi:'": "b1 rssi: -70\nb2 rssi: -71\n",
    "1: text such as 'from=3'": "from=3 to=5 -70\n",
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_would_be_misread_is_refused(read, message):
    with pytest.raises(InputError, match=re.escape(message)):
        gains(read(REFUSED[message]))


def test_a_log_with_a_column_for_each_sender_accounts_for_every_cell(read):
    trace = read("time,x,a,c\n1,0,-70,\n2,0,-70,,-50\n", matrix="receivers", receiver="b")
    assert gains(trace) == {("a", "b"): -70}
    assert trace.skipped == {"with a cell that has no title": 1}
    assert trace.notes.keys() >= {
        "ignored the columns 'x'",
        "left out, with no usable measurement: c",
    }


def test_a_misspelt_node_to_ignore_is_pointed_out(read):
    trace = read(TABLE + "phone,a,-50\ntablet,a,-50\n", ignore=("phome", "tablet"))
    assert len(gains(trace)) == 3
    assert [note for note in trace.notes if "--ignore" in note] == [
        "--ignore: there is no node 'phome'; did you mean 'phone'?"
    ]


def test_the_files_that_were_not_read_are_named(tmp_path):
    for name in "a.csv", "b.CSV", ".c.csv", "license-plate.csv", "site.yaml":
        (tmp_path / name).write_text("b,-71\n")
    (tmp_path / "linked").symlink_to(tmp_path)
    trace = Trace(tmp_path, reading=Reading(file_names="{receiver}.csv"))
    assert gains(trace) == {("b", "a"): -71}
    assert {note for note in trace.notes if "not read" in note} == {
        "did not read b.CSV (not fitting --file-names)",
        "did not read .c.csv (hidden)",
        "did not read license-plate.csv (not named like data)",
        "did not read linked (not a plain file or folder)",
    }
