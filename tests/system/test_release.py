"""What an earlier release wrote still opens, and what was made to work with it still works.

These use only commands and public interfaces, so that moving a module needs no change here.
"""

import json
import re
import shutil
import subprocess
import urllib.error
import urllib.request
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from tests.network import assert_optimal, small
from tests.support import wait_for
from tests.system.releases import RELEASES, install, today

pytestmark = [pytest.mark.system, pytest.mark.timeout(300)]

CELLS = ["a", "b", "r", "c1", "c2"]
EVERYONE = [*CELLS, "coordinator"]


@pytest.fixture(scope="module", params=RELEASES, ids=lambda commit: commit[:7])
def release(request, tmp_path_factory):
    return install(request.param, tmp_path_factory.mktemp("release"))


def written(scenario, folder):
    (path := folder / "scenario.json").write_text(json.dumps(scenario))
    return path


def bundle(version, scenario, folder, *flags):
    version("bundle", scenario, "--out", folder / "bundle", "--heartbeat", 0.4, *flags)
    return folder / "bundle"


@contextmanager
def agents(folder, versions):
    """Run each named agent of a bundle with its own version."""
    logs = {name: folder.parent / f"{name}.log" for name in versions}
    with ExitStack() as stack:
        for name, version in versions.items():
            log = stack.enter_context(logs[name].open("w"))
            stack.enter_context(
                version.running("agent", folder / f"agents/{name}.yaml", stderr=log)
            )
        yield
    for log in logs.values():
        assert not re.search("Traceback|dropped a message", log.read_text()), log.read_text()


def healthy_status(version, folder):
    result = json.loads(version("status", folder, "--json", "-", "--wait", 60))
    for name, agent in result["network"]["agents"].items():
        assert (agent["dropped_messages"], agent["problems"]) == (0, []), name
    return result


def fields(tree, path=""):
    """The path of every key. A list's entries count as one."""
    if isinstance(tree, dict):
        return {path}.union(*(fields(value, f"{path}/{key}") for key, value in tree.items()))
    if isinstance(tree, list):
        return {path}.union(*(fields(value, path) for value in tree))
    return {path}


def assert_apply_reaches_the_new_optimum(folder, **problem):
    edited = small()
    edited["nodes"]["b"]["power_dbm"] = 28
    today("apply", written(edited, folder.parent), folder)
    assert_optimal(edited, healthy_status(today, folder), **problem)


def test_a_network_that_the_release_ran_resumes_from_its_stored_grants(release, tmp_path):
    folder = bundle(release, written(small(), tmp_path), tmp_path)
    with agents(folder, dict.fromkeys(EVERYONE, release)):
        before = healthy_status(release, folder)
    assert before["shares"] != pytest.approx({"c1": 0.2, "c2": 0.8}, abs=0.01)

    def resumed():
        result = json.loads(today("status", folder, "--json", "-", expect=1))
        return result["network"]["silent"] == ["coordinator"] and result

    # With no coordinator, the spectrum can come only from the state files.
    with agents(folder, dict.fromkeys(CELLS, today)):
        after = wait_for(resumed, 60)
        assert (after["shares"], after["plan"]["cells"]) == (
            pytest.approx(before["shares"]),
            before["plan"]["cells"],
        )
        with agents(folder, {"coordinator": today}):
            assert_optimal(small(), healthy_status(today, folder))
            assert_optimal(small(), healthy_status(release, folder))
            assert_apply_reaches_the_new_optimum(folder)


def test_the_releases_bundle_with_fixed_shares_runs_and_changes(release, tmp_path):
    folder = bundle(release, written(small(), tmp_path), tmp_path, "--fixed-shares")
    with agents(folder, dict.fromkeys(CELLS, today)):
        assert_optimal(small(), healthy_status(today, folder), fixed_shares=True)
        assert_apply_reaches_the_new_optimum(folder, fixed_shares=True)


def test_the_releases_result_starts_a_solve_and_its_fields_remain(release, tmp_path):
    scenario, stored = written(small(), tmp_path), tmp_path / "result.json"
    release("simulate", scenario, "--json", stored)
    cold = json.loads(today("solve", scenario, "--json", "-"))
    warm = json.loads(today("solve", scenario, "--start", stored, "--json", "-"))
    assert_optimal(small(), warm)
    assert warm["rounds"] < cold["rounds"]

    # A simulation's result has every part, the network's and the traffic's too.
    simulated = json.loads(today("simulate", scenario, "--json", "-"))
    assert fields(json.loads(stored.read_text())) - fields(simulated) == set()


@pytest.mark.parametrize("name", ["a", "r", "c1", "coordinator"])
@pytest.mark.parametrize("odd_one", ["released", "today's"])
def test_one_agent_works_among_those_of_the_other_version(release, tmp_path, odd_one, name):
    one, rest = (release, today) if odd_one == "released" else (today, release)
    folder = bundle(rest, written(small(), tmp_path), tmp_path)
    with agents(folder, dict.fromkeys(EVERYONE, rest) | {name: one}):
        for operator in (today, release):
            assert_optimal(small(), healthy_status(operator, folder))


def test_every_command_flag_public_name_and_radio_remains(release):
    script = Path(__file__).with_name("interface.py")
    old, new = (set(each.python(script).stdout.splitlines()) for each in (release, today))
    one_of_each_kind = {
        "dfrelay cluster up --method",
        "dfrelay solve --objective proportional-fair",
        "dfrelay.solve can do without gap",
        "dfrelay_agents.radio.Setpoint takes frame_slots in place 0",
        "radio iw",
    }
    assert one_of_each_kind <= old
    assert old - new == set()


def test_the_module_that_the_releases_compose_files_name_still_runs(release, tmp_path):
    assert "-m, dfrelay_deploy.compose]" in (release.source / "compose/compose.yaml").read_text()
    # A damaged bundle stops it before it needs a container's volumes.
    (tmp_path / "operator.json").write_text("{")
    done = today.python("-m", "dfrelay_deploy.compose", cwd=tmp_path, expect=None)
    assert done.stderr.startswith("error: ")


def metrics(version, folder):
    """The name of each sample, with its labels' names."""
    with version.running("monitor", folder, "--port", 0, stdout=subprocess.PIPE) as monitor:
        url = monitor.stdout.readline().split()[-1].rstrip("/") + "/metrics"

        def converged():
            try:
                with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as page:
                    text = page.read().decode()
            except urllib.error.HTTPError:
                return None
            return "\ndfrelay_converged 1" in text and text

        samples = re.findall(r"^(dfrelay\w*)(.*)", wait_for(converged), re.MULTILINE)
    return {(name, key) for name, rest in samples for key in ["", *re.findall(r'(\w+)="', rest)]}


def test_the_releases_example_driver_runs_and_every_metric_remains(release, tmp_path):
    example = shutil.copytree(release.source / "examples/custom_radio", tmp_path / "example")
    folder = bundle(today, example / "scenario.yaml", tmp_path)
    setpoint = example / "camera.setpoint.json"
    with agents(folder, dict.fromkeys(["camera", "hall", "control", "coordinator"], today)):
        result = healthy_status(today, folder)
        sent = wait_for(lambda: setpoint.exists() and json.loads(setpoint.read_text()))
        assert {each["stream"] for each in sent} == {"video"}
        # The driver measures better gains than the scenario states.
        stated = json.loads(today("solve", example / "scenario.yaml", "--json", "-"))
        assert result["total_rate"] > 1.05 * stated["total_rate"]
        assert metrics(release, folder) - metrics(today, folder) == set()
    assert json.loads(setpoint.read_text()) == []
