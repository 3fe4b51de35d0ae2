"""What `import` makes of the surveys in tests/inputs, and which nodes it doubts."""

import shutil

import pytest

from dfrelay import load
from dfrelay.proposal.draft import propose
from dfrelay.proposal.site import ImportOptions
from dfrelay.traces.reading import Reading
from dfrelay_agents.radios.trace import TraceRadio
from tests.agents.drivers import build
from tests.deploy.cli.test_import_files import SURVEY, imported
from tests.support import INPUTS, dfrelay

RIGHT = {(1, 2): -71, (2, 1): -72, (2, 3): -68, (3, 2): -69, (1, 3): -93, (3, 1): -92}
RANGE_TEST = "rangetest-snr-only.csv"


@pytest.fixture
def run(tmp_path):
    def run(name, *options):
        said = dfrelay("import", INPUTS / name, "--out", tmp_path / "s.yaml", *options).stdout
        file = load(tmp_path / "s.yaml").file
        return file, {(gain.sender, gain.receiver): gain.db for gain in file.gains}, said

    return run


def named(pattern):
    return {(pattern.format(a), pattern.format(b)): db for (a, b), db in RIGHT.items()}


def test_station_dumps(run):
    _, gains, said = run("stations", "--file-names", "{receiver}.txt")
    assert gains == named("02-00-00-00-00-0{}")
    assert "the modem is 802.11g" in said
    assert "counted twice" not in said


def test_an_event_log(run):
    assert run("pathloss.eel")[1] == named("n{}")


@pytest.mark.parametrize("options", [(), ("--column", "sender=hostname", "--receiver", "mast")])
def test_what_a_node_says_of_its_neighbours(run, options):
    file, gains, said = run("node-info.json", *options)
    assert gains == {("pump", "mast"): -71, ("barn", "mast"): -69}
    assert file.noise_dbm == -95
    assert "skipped 1 row of a link by cable" in said
    assert "no usable measurement: shed" in said


@pytest.mark.parametrize("options", [(), ("--column", "rssi=rx snr")])
def test_a_range_test(run, tmp_path, options):
    refused = dfrelay("import", INPUTS / RANGE_TEST, "--out", tmp_path / "s", *options, expect=2)
    assert all(words in refused.stderr for words in ("holds SNR", "--noise-dbm", "--receiver"))
    file, gains, said = run(RANGE_TEST, "--receiver=mast", "--noise-dbm=-110", *options)
    assert gains == {("n1001", "mast"): -113, ("n1002", "mast"): -104.25}
    assert (file.noise_dbm, file.modem) == (-110, None)
    assert "skipped 0 rows" in said


def test_a_range_test_is_replayed_with_its_noise(run, tmp_path):
    options = "--receiver=mast", "--noise-dbm=-110", "--tx-power-dbm=20", "--replay=1"
    file, _, _ = run(RANGE_TEST, *options, "--column=sender=sender name", "--stream=pump:mast")
    radio = build(TraceRadio, "pump", ["mast"], folder=tmp_path, **file.nodes["pump"].radio.options)
    assert radio.measure() == {"mast": -132.5}


def test_a_replay_of_rssi_has_no_option_that_an_older_agent_lacks(tmp_path):
    file, _ = imported(tmp_path, "t,src,dst,rssi\n0,a,b,-70\n", replay_speed=1, noise_dbm=-95)
    assert [node.radio.options.keys() for node in file.nodes.values() if node.radio] == [
        {"file", "speed"}
    ]


def test_originators(tmp_path):
    said = dfrelay("import", INPUTS / "originators.txt", "--out", tmp_path / "s", expect=2).stderr
    assert "link quality and no signal" in said
    assert "iw dev DEV station dump" in said


def test_a_dump_under_another_name_than_its_address_is_pointed_out(tmp_path):
    folder = shutil.copytree(INPUTS / "stations", tmp_path / "stations")
    (folder / "02-00-00-00-00-01.txt").rename(folder / "pump.txt")
    options = ImportOptions(reading=Reading(file_names="{receiver}.txt"))
    assert "no node hears pump; " in "\n".join(propose(folder, tmp_path, options).notes)


@pytest.mark.parametrize(
    ("rows", "doubt"),
    [
        ("Average,pole,-71\n", "Average is a node, and not a summary"),
        ("12:34:56,pole,-71\n", "12-34-56 is a node, and not a time"),
        ("gate,pole,-70\npole,tank,-72\n" * 9 + "ate,pole,-70\n", "ate is a node, though in only"),
    ],
)
def test_a_doubtful_node_is_pointed_out(tmp_path, rows, doubt):
    assert "--ignore" not in imported(tmp_path, SURVEY)[1]
    assert f"assumed that {doubt}" in imported(tmp_path, SURVEY + rows)[1]
