import codecs
import json
import math

import numpy as np
import pytest
import yaml

import dfrelay
from dfrelay.files import document
from tests import oracle

SMALL = """\
format: 1
noise_dbm: -90
min_share: 1e-3
nodes:
  a: {role: user, power_dbm: 10}
  b: {role: user, power_dbm: 10}
  r: {role: relay, power_dbm: 0}
gains:
  - {from: a, to: b, db: -100}
  - {from: a, to: r, db: -80}
  - {from: b, to: r, db: -70}
streams:
  s: {source: a, destination: b, control: c1}
  t: {source: b, destination: a, control: c2, relays: []}
controls:
  c1: {share: 0.5}
  c2: {share: 0.5}
"""


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "net.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return dfrelay.load(path)

    return load


def test_gains_are_measured_else_reversed_and_scaled_by_the_senders_budget(load):
    direct, relayed, back = load(SMALL).links
    assert (direct.sd, back.sd) == pytest.approx((1, 1))
    assert (relayed.sr, relayed.rd) == pytest.approx((100, 100))


def test_path_loss_fills_in_only_what_is_not_measured():
    paper = oracle.example("paper") | {"gains": [{"from": "u1", "to": "u2", "db": -10}]}
    links = {link.key: link for link in dfrelay.load(paper).links}
    assert links["s1", None].sd == pytest.approx(10**2.5 / 10)
    assert links["s3", None].sd == pytest.approx(10**2.5 / math.sqrt(50) ** 4)
    assert links.keys() == oracle.links_of(paper).keys()


def tabbed_json(text):
    return json.dumps(yaml.safe_load(text), indent="\t")


@pytest.mark.parametrize(
    "respell",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.encode("utf-32"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("role: relay", "role: Relay"),
        lambda text: "---\n" + text + "...\n",
        lambda text: text.replace("control: c1}", "control: c1, relays: r, weight: }"),
        lambda text: text.replace("a: {role", "a: &user {role").replace(
            "b: {role: user, power_dbm: 10}", "b: {<<: *user}"
        ),
        tabbed_json,
        lambda text: tabbed_json(text).replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_an_ordinary_file_loads_however_it_was_saved(load, respell):
    assert load(respell(SMALL)).links == load(SMALL).links


@pytest.mark.parametrize("name", ["no", "7", "007", "1e3", "On", "0x1F", "2020-01-01", "1.10"])
def test_names_stay_as_they_were_typed(load, name):
    text = SMALL.replace(" r:", f" {name}:").replace("to: r", f"to: {name}")
    assert load(text).links[1].relay == name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("noise_dbm", "noise_db", "noise_db: unknown key; did you mean 'noise_dbm'"),
        ("role: relay, power_dbm", "role: relay, power", "nodes.r.power: unknown key; did you"),
        ("role: relay", "role: router", "nodes.r.role: should be 'user', 'relay' or"),
        ("source: a,", "source: A,", "streams.s.source: there is no node 'A'; did you mean 'a'"),
        ("control: c1", "control: c11", "streams.s.control: there is no control node 'c11'"),
        (", control: c1", "", "streams.s.control: is missing; name one of c1, c2"),
        ("source: a,", "source: r,", "streams.s.source: r is a relay; name a user"),
        ("relays: []", "relays: [r, r]", "streams.t.relays: lists r twice"),
        ("destination: b", "destination: a", "streams.s: leads from a to itself"),
        ("  b: {role", "  a: {role", "line 6: the key 'a' appears twice"),
        ("{from: b, to: r", "{from: a, to: r", "gains[2]: a to r is given twice"),
        ("db: -100", "db: nan", "gains[0].db: should be a finite number"),
        ("db: -100", "db: .nan", "gains[0].db: should be a plain number"),
        ("db: -100", "db: yes", "gains[0].db: should be a plain number"),
        ("db: -100", "db: 200", "nodes.a: reaches b at over 200 dB SNR"),
        (
            "power_dbm: 10}",
            "power_dbm: 10, position: [1, 2]}",
            "b.position: a is in the same place",
        ),
        ("c2: {share: 0.5}", "c2: {share: 0.6}", "the shares of c1, c2 overlap"),
        ("min_share: 1e-3", "min_share: 0.4", "min_share: 0.4 for each of the 3 links"),
        ("min_share: 1e-3", "min_share: 0.3", "controls.c1.share: 0.5 leaves no room"),
        ("  r: {role", "  ../r: {role", "'../r' is unsafe as a file, service or unit name"),
        ("  r: {role", "  Coordinator: {role", "'Coordinator' is reserved"),
        (
            "  r: {role",
            "  C1: {role: relay, power_dbm: 0}\n  r: {role",
            "controls.c1: clashes with 'C1'",
        ),
        ("format: 1", "format: 3", "format: this release reads formats 1 to 2, not"),
        ("  a: {role", "\ta: {role", "indent with spaces, not tabs"),
        ("format: 1", "x: " + "[" * 10_000, "is nested more than 32 deep"),
        ("format: 1", "x: &x [*x]", "*x names no finished anchor"),
        (SMALL, "", "is empty"),
        (SMALL, '{"format": 1, "format": 1}', "the key 'format' appears twice"),
        (SMALL, '{"name": ' + "[" * 40 + "]" * 40 + "}", "is nested more than 32 deep"),
        (SMALL, '{"nodes": ' + "[" * 100_000, "is nested more than 32 deep"),
    ],
    ids=lambda value: value[:24],
)
def test_bad_input_names_the_file_the_entry_and_the_cure(load, old, new, message):
    with pytest.raises(dfrelay.InputError) as caught:
        load(SMALL.replace(old, new))
    first_line = str(caught.value).splitlines()[0]
    assert "net.yaml: " in first_line
    assert message in first_line


def test_an_alias_bomb_is_refused(load):
    levels = [f"k{n}: &k{n} [{', '.join([f'*k{n - 1}'] * 10)}]" for n in range(1, 12)]
    with pytest.raises(dfrelay.InputError, match="aliases expand to over"):
        load("\n".join(["k0: &k0 [x]", *levels]))


def test_a_huge_file_is_refused_without_being_read(tmp_path):
    with (path := tmp_path / "huge.yaml").open("wb") as file:
        file.truncate(document.MAX_BYTES + 1)
    with pytest.raises(dfrelay.InputError, match="over the limit of 256 MiB"):
        dfrelay.load(path)


def test_open_shares_split_their_tightest_group_evenly():
    scenario = oracle.example("paper")
    scenario["controls"] = {"c1": {"share": 0.2}, "c2": None, "c3": {}}
    assert dfrelay.load(scenario).shares == pytest.approx({"c1": 0.2, "c2": 0.4, "c3": 0.4})
    scenario["exclusive"] = [["c1", "c2"]]
    assert dfrelay.load(scenario).shares == pytest.approx({"c1": 0.2, "c2": 0.8, "c3": 1})


def test_an_even_split_gives_way_to_min_share():
    scenario = oracle.example("paper") | {"controls": {}, "min_share": 0.07}
    shares = dfrelay.load(scenario).shares
    assert shares["c1"] >= 5 * 0.07
    assert sum(shares.values()) == pytest.approx(1)


def test_cells_that_share_a_radio_but_no_group_are_warned_of():
    paper = oracle.example("paper")
    assert dfrelay.load(paper).slot_collisions() == []
    (warning,) = dfrelay.load(paper | {"exclusive": [["c1", "c2"], ["c2", "c3"]]}).slot_collisions()
    assert warning.startswith("c1 and c3 both use u1")


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("db: -80", "db: 80", "gains[1].db: above 0 dB"),
        ("nodes:", "path_loss: {exponent: 4, gain_at_1m_db: 40}\nnodes:", "gain_at_1m_db: above"),
        ("noise_dbm: -90", "noise_dbm: 90", "the best SNR is -160 dB; check the signs"),
    ],
)
def test_a_likely_slip_gets_a_warning(load, old, new, warning):
    assert load(SMALL).warnings == []
    (found,) = load(SMALL.replace(old, new)).warnings
    assert warning in found


def test_a_named_relay_with_no_gain_gets_a_warning_and_positive_gains_over_0_db_noise_none():
    paper = oracle.example("paper") | {"gains": [{"from": "u1", "to": "u2", "db": 3}]}
    assert dfrelay.load(paper).warnings == []
    del paper["nodes"]["r1"]["position"]
    (warning,) = dfrelay.load(paper).warnings
    assert warning.startswith("no gain is known to or from r1")


def test_a_decimal_comma_is_named(load):
    with pytest.raises(dfrelay.InputError, match=r"gains\[1\].5: .*decimal comma"):
        load(SMALL.replace("db: -80", "db: -80,5"))


def test_a_mapping_may_hold_numpy_arrays():
    paper = oracle.example("paper")
    for node in paper["nodes"].values():
        node["position"] = np.array(node["position"])
    assert dfrelay.load(paper).links == dfrelay.load("paper").links
