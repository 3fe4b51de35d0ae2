"""What `import` proposes by default: a mesh of the measured radios."""

import random
from itertools import permutations

import pytest
import yaml

from dfrelay import InputError, load, solve
from dfrelay.proposal.draft import propose
from dfrelay.proposal.site import ImportOptions
from tests.support import dfrelay, shared


def corridor(nodes):
    return "".join(f"{n},{n + 1},-70\n{n + 1},{n},-72\n" for n in range(nodes - 1))


def dense(nodes):
    levels = random.Random(1)
    return "".join(
        f"{a},{b},{levels.randint(-85, -50)}\n" for a, b in permutations(range(nodes), 2)
    )


SITES = {
    "two nodes": "a,b,-70\n",
    "islands": "a,b,-70\nc,d,-99\nd,e,-60\n",
    "one-way links": "a,gateway,-70\nb,gateway,-80\nc,gateway,-60\n",
    "corridor": corridor(10),
    "dense": dense(12),
    "dense with a tail": dense(6) + "5,6,-80\n6,7,-80\n",
}


def proposal(folder, text, name="trace.csv", **options):
    (folder / name).write_text(text)
    return propose(folder / name, folder, ImportOptions(**options))


def ends(proposed):
    return [
        (stream.source, stream.destination) for stream in proposed.scenario.file.streams.values()
    ]


def assert_all_are_served(scenario, **choices):
    result = solve(scenario, **choices)
    assert not result.warnings
    for name, stream in scenario.file.streams.items():
        assert result.plan.streams[name].mbps >= stream.min_mbps * (1 - 1e-9) > 0
    return result


def test_the_last_line_is_the_command_that_gives_a_plan(tmp_path):
    (tmp_path / "t.csv").write_text(corridor(5))
    options = "--modem", "IEEE 802.11G", "--margin-db", 5, "--tx-power-dbm", 15, "--budget-dbm", 9
    printed = dfrelay("import", "t.csv", "--out", "s.yaml", *options, cwd=tmp_path).stdout
    assert printed.endswith("next: dfrelay solve s.yaml\n")
    file = load(tmp_path / "s.yaml").file
    assert (file.modem.name, file.margin_db) == ("802.11g", 5)
    assert {(n.role, n.peak_dbm, n.power_dbm) for n in file.nodes.values()} == {("both", 15, 9)}
    plan = dfrelay("solve", "s.yaml", cwd=tmp_path).stdout
    assert "Mbit/s" in plan and "n0 > n1 > n2 > n3 > n4" in plan


@pytest.mark.parametrize("modem", [None, "802.11g", "shannon"])
@pytest.mark.parametrize("site", SITES)
def test_no_stream_is_starved_and_no_direct_plan_is_better(tmp_path, site, modem):
    proposed = proposal(tmp_path, SITES[site], modem=modem)
    result = assert_all_are_served(proposed.scenario)
    tree = yaml.safe_load(proposed.text)
    for stream in tree["streams"].values():
        stream["relays"] = []
    direct = solve(load(tree))
    assert result.total_rate >= direct.total_rate * 0.999
    assert result.plan.value >= direct.plan.value * 0.99


@pytest.mark.parametrize("budget_dbm", [None, -15])
def test_floors_fit_fixed_shares_and_a_low_budget(tmp_path, budget_dbm):
    rows = dense(15) + "14,15,-90\n15,16,-90\n" if budget_dbm is None else "a,b,-92\nb,c,-92\n"
    proposed = proposal(tmp_path, rows, budget_dbm=budget_dbm)
    assert_all_are_served(proposed.scenario, fixed_shares=True)


def test_a_budget_of_less_than_one_slot_gets_no_floors(tmp_path):
    proposed = proposal(tmp_path, corridor(3), budget_dbm=-40)
    assert not any(stream.min_mbps for stream in proposed.scenario.file.streams.values())
    assert "no floor is sure" in proposed.notes[-1]


def test_streams_are_long_and_short_whatever_the_order_of_the_rows(tmp_path):
    proposed = proposal(tmp_path, corridor(30))
    lengths = [abs(int(a[1:]) - int(b[1:])) for a, b in ends(proposed)]
    assert lengths == [12, 6, 9, 1] * 2
    backwards = "".join(reversed(corridor(30).splitlines(keepends=True)))
    assert proposal(tmp_path, backwards).text == proposed.text


def test_a_small_island_gets_a_stream_beside_a_large_one(tmp_path):
    assert ("north", "south") in ends(proposal(tmp_path, corridor(40) + "north,south,-70\n"))


def test_sensors_that_only_a_gateway_hears_send_to_it(tmp_path):
    assert ends(proposal(tmp_path, SITES["one-way links"])) == [(n, "gateway") for n in "abc"]


def test_named_relays_are_the_only_ones(tmp_path):
    proposed = proposal(tmp_path, corridor(6), relays=("1", "2"))
    roles = [node.role for node in proposed.scenario.file.nodes.values()]
    assert roles == ["user", "relay", "relay", "user", "user", "user"]
    assert ends(proposed)[0] == ("n0", "n3")
    assert_all_are_served(proposed.scenario)


@pytest.mark.parametrize(
    ("name", "channels", "power_dbm", "modem"),
    [
        ("t.csv", "11-26", 20, "802.15.4"),
        ("t.csv", "36", 0, "802.11a"),
        ("t.csv", "[1;6;11]", 0, "802.11g"),
        ("t.k7", "11", 20, "802.15.4"),
        ("t.csv", "11", 20, "802.11g"),
        ("t.csv", "", 0, "802.15.4"),
    ],
)
def test_the_modem_is_guessed(tmp_path, name, channels, power_dbm, modem):
    rows = f"src,dst,rssi,channel\na,b,-60,{channels}\n"
    proposed = proposal(tmp_path, rows, name, tx_power_dbm=power_dbm)
    assert proposed.scenario.file.modem.name == modem
    assert f"assumed that the modem is {modem}, since" in proposed.text


@pytest.mark.parametrize(("rssi", "noise_dbm"), [(-70, -101), (-95.5, -105), (-110, -119)])
def test_the_noise_lets_the_weakest_link_work(tmp_path, rssi, noise_dbm):
    proposed = proposal(tmp_path, f"a,b,{rssi}\n")
    assert proposed.scenario.file.noise_dbm == noise_dbm
    assert any("thermal" in note for note in proposed.notes) == (noise_dbm < -111)
    assert_all_are_served(proposed.scenario)


def test_a_larger_margin_drops_weak_links(tmp_path):
    proposed = proposal(tmp_path, "a,b,-60\nb,c,-60\na,c,-90\n", margin_db=10)
    assert "too weak to use at this noise and margin: 1 link" in proposed.notes
    assert_all_are_served(proposed.scenario)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"modem": "802.11x"}, "--modem: there is no modem '802.11x'"),
        ({"margin_db": -1}, "not a margin"),
        ({"margin_db": float("nan")}, "not a margin"),
        ({"budget_dbm": float("inf")}, "give --budget-dbm a value"),
        ({"noise_dbm": 95}, "lost in the noise"),
        ({"noise_dbm": 95, "modem": "shannon"}, "lost in the noise"),
        ({"streams": ("a:e",)}, "no route of usable links leads from a to e"),
        ({"streams": ("c:e",), "relays": ("a",)}, "no route"),
        ({"relays": ("a", "c", "d")}, "no two users can reach each other"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        proposal(tmp_path, SITES["islands"], **options)


def test_grenoble(tmp_path):
    scenario = propose(shared("data/grenoble.k7.gz"), tmp_path, ImportOptions()).scenario
    assert scenario.file.modem.name == "802.15.4"
    assert_all_are_served(scenario, fixed_shares=True)
    for objective in "sum-rate", "proportional-fair":
        streams = assert_all_are_served(scenario, objective=objective).streams.values()
        assert max(len(route.nodes) for stream in streams for route in stream.routes) > 6
