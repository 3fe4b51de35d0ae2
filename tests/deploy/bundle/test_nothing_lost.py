"""No output replaces an input or a bundle's file, and names stay text."""

import ast
import json
import os
import shutil
import subprocess
from pathlib import Path

import pytest
from typer.testing import CliRunner

from dfrelay import InputError
from dfrelay.model.scenario import EXAMPLES
from dfrelay_deploy.cli.app import app
from tests.network import small
from tests.support import DFRELAY, ROOT, dfrelay

ESCAPES = "\x1b]0;x\x07\x9b2J"
SHOWN = r"\u001b]0;x\u0007\u009b2J"


def invoke(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scenario = small()
    scenario["nodes"]["a"]["radio"] = {"driver": "own.py:Radio", "options": {"file": "t.csv"}}
    Path("s.json").write_text(json.dumps(scenario))
    Path("own.py").write_text("class Radio: ...\n")
    Path("t.csv").write_text("src,dst,rssi\na,b,-70\n")
    Path("hosts.ini").write_text("one.test\n")
    invoke("bundle", "s.json", "--out", "net", "--heartbeat", 0.2)


@pytest.mark.parametrize(
    "line",
    [
        "status net --json net/operator.json",
        "status net --report net/agents/../agents/a.yaml",
        "status net --json t.csv",
        "status net --json hosts.ini",
        "solve lab --json net/state/c1.json",
        "solve lab --json net/state/later.json",
        "solve lab --json net/cluster.json",
        "solve lab --json soft-key",
        "solve lab --json hard-key",
        "solve lab --json lone.yaml",
        "solve s.json --json s.json",
        "solve s.json --json soft-scenario",
        "solve s.json --report hard-scenario",
        "solve s.json --history t.csv",
        "solve s.json --start r.json --report r.json",
        "solve s.json --start r.json --json r.json --history r.json",
        "solve lab --json new --history net/../new",
        "simulate s.json --json own.py",
        "run s.json --history t.csv",
        "import t.csv --out net/agents/a.yaml",
        "agent net/agents/a.yaml --health-file hard-key",
        "agent lone.yaml --health-file state/lone.json",
        "agent lone.yaml --health-file t.csv",
        "bundle new-net/agents/a.yaml --out new-net",
        "compose new-net/agents/a.yaml --out new-net",
        "cluster up s.json -i new-net/agents/a.yaml --out new-net",
        "apply new-net/agents/a.yaml new-net",
        "bundle s.json --out linked",
    ],
)
def test_an_output_that_would_lose_something_is_refused(line):
    Path("net/cluster.json").write_text(json.dumps({"inventory": str(Path("hosts.ini").resolve())}))
    Path("r.json").write_text("an earlier result")
    for name, target in {"key": "net/operator.json", "scenario": "s.json"}.items():
        Path(f"soft-{name}").symlink_to(target)
        Path(f"hard-{name}").hardlink_to(target)
    shutil.copy("net/agents/a.yaml", "lone.yaml")
    Path("new-net/agents").mkdir(parents=True)
    Path("new-net/agents/a.yaml").write_text(json.dumps(small()))
    Path("linked").mkdir()
    Path("linked/agents").symlink_to("../net/agents")
    before = contents()
    with pytest.raises(InputError, match=r"is a file of|already in use|would replace it"):
        invoke(*line.split())
    assert contents() == before


def test_an_example_is_an_input_too(monkeypatch):
    monkeypatch.setattr(
        "dfrelay.model.scenario.EXAMPLES", Path(shutil.copytree(EXAMPLES, "examples"))
    )
    with pytest.raises(InputError, match="already in use"):
        invoke("solve", "lab", "--json", "examples/lab.yaml")


def test_a_result_may_lie_in_a_bundle_and_be_carried_on_in_place():
    invoke("solve", "lab", "--json", "net/r.json", "--max-rounds", 2)
    again = "--start", "net/r.json", "--json", "net/r.json"
    assert invoke("solve", "lab", *again).exit_code == 0
    assert json.loads(converged := Path("net/r.json").read_text())["converged"]
    assert not Path("net/r.json.1.bak").exists()
    invoke("solve", "lab", "--objective", "proportional-fair", *again)
    assert Path("net/r.json.1.bak").read_text() == converged


@pytest.mark.parametrize(
    ("stem", "name"),
    [(os.fsdecode(b"caf\xe9"), "café"), ("n" * 245, "n" * 200), ("a\x1b[2Jb", "a_[2Jb")],
    ids=["latin-1", "long", "escape"],
)
def test_any_file_name_gives_a_valid_scenario_name(stem, name):
    Path(file := f"{stem}.yaml").write_text(json.dumps(small() | {"name": None}))
    assert invoke("check", file).stdout.startswith(f"{name}: valid")
    invoke("solve", file, "--json", f"{stem}.json")
    assert json.loads(Path(f"{stem}.json").read_bytes())["name"] == name
    invoke("bundle", file, "--out", stem, "--heartbeat", 0.05)
    assert json.loads(invoke("status", stem, "--json", "-").stdout)["name"] == name


def test_a_radio_file_with_a_latin_1_path_is_copied_or_refused():
    (inner := Path(os.fsdecode(b"caf\xe9"))).mkdir()
    for name in ("s.json", "own.py", "t.csv"):
        shutil.copy(name, inner)
    with pytest.raises(InputError, match="cannot hold this path"):
        invoke("bundle", inner / "s.json", "--out", "here")
    with pytest.raises(InputError, match="cannot hold this path"):
        invoke("import", inner / "t.csv", "--out", "o.yaml", "--replay", 1)
    assert invoke("bundle", inner / "s.json", "--out", "far", "--host", "*=pi").exit_code == 0


def test_escapes_in_keys_and_paths_are_shown_as_text():
    Path(file := f"{ESCAPES}.json").write_text(json.dumps(small() | {ESCAPES: 1}))
    assert f"{SHOWN}.json: {SHOWN}: unknown key" in dfrelay("check", file, expect=2).stderr
    assert f"{SHOWN}/agents" in invoke("bundle", "lab", "--out", ESCAPES).stdout
    Path(file).write_text("another")
    done = invoke("import", "t.csv", "--out", file)
    assert f"wrote {SHOWN}" in done.stdout and f"warning: {SHOWN}" in done.stderr


def test_escapes_in_an_agents_problem_are_shown_as_text():
    Path("own.py").write_text(f"raise ValueError({ESCAPES!r})\n")
    command = [*DFRELAY, "agent", "net/agents/a.yaml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as agent:
        try:
            assert SHOWN in next(line for line in agent.stderr if "2J" in line)
            done = invoke("status", "net", "--json", "-")
        finally:
            agent.terminate()
    assert SHOWN in done.stderr and SHOWN in done.stdout
    assert ESCAPES in "".join(json.loads(done.stdout)["network"]["agents"]["a"]["problems"])


def test_no_command_prints_past_the_escaping():
    for path in (ROOT / "deploy/dfrelay_deploy/cli/commands").glob("*.py"):
        calls = (node for node in ast.walk(ast.parse(path.read_text())) if type(node) is ast.Call)
        assert not {ast.unparse(call.func) for call in calls} & {"print", "typer.echo"}, path


def test_an_option_takes_a_typeset_minus():
    dfrelay("import", "t.csv", "--out", "o.yaml", "--noise-dbm", "−91", "--budget-dbm=−3")
    assert "noise_dbm: -91\n" in (text := Path("o.yaml").read_text())
    assert "power_dbm: -3}" in text
