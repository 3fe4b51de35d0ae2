"""What the commands of a mesh with no wires refuse. A refusal changes no file."""

import shutil

import pytest
import yaml

from tests.support import ROOT, dfrelay

SAMPLE = ROOT / "tests/formats/2/air"
SHED = {"role": "both", "peak_dbm": 15}


@pytest.fixture
def net(tmp_path):
    folder = shutil.copytree(SAMPLE, tmp_path / "net")
    files = {path: path.read_bytes() for path in folder.rglob("*.*")}
    yield folder
    assert {path: path.read_bytes() for path in folder.rglob("*.*")} == files


@pytest.mark.parametrize(
    ("first", "last", "cause"),
    [
        ({}, {}, "has no node that"),
        ({"shed": SHED}, {}, "would move the address of a"),
        ({}, {"shed": SHED | {"control": "c2"}}, "c2 is a new cell"),
    ],
)
def test_join_refuses_what_the_other_nodes_would_have_to_be_told(net, first, last, cause):
    tree = yaml.safe_load((net / "scenario.yaml").read_text())
    tree["nodes"] = first | tree["nodes"] | last
    (edited := net.with_name("edited.yaml")).write_text(yaml.safe_dump(tree, sort_keys=False))
    assert cause in dfrelay("join", edited, net, expect=2).stderr


def test_revoke_refuses_an_unknown_node_and_an_unusable_way_in(net):
    assert "shed" in dfrelay("revoke", "shed", net, expect=2).stderr
    assert "no node or host" in dfrelay("revoke", "b", net, "--via", "a b", expect=2).stderr


def test_a_wired_network_is_told_what_to_use_instead(tmp_path):
    wired = shutil.copytree(ROOT / "tests/formats/2/bundle", tmp_path / "wired")
    assert "dfrelay apply" in dfrelay("join", SAMPLE / "scenario.yaml", wired, expect=2).stderr
    assert "leave it out" in dfrelay("status", wired, "--via", "a", expect=2).stderr


def test_compose_refuses_it(tmp_path):
    refusal = dfrelay("compose", SAMPLE / "scenario.yaml", "--out", tmp_path / "out", expect=2)
    assert "forwarding.control" in refusal.stderr and not (tmp_path / "out").exists()
