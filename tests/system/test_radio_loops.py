"""Real agents with real drivers: measurements in, powers out."""

import json
import shutil

import pytest

from tests.network import network
from tests.support import ROOT, wait_for
from tests.system.flowgraph import running_flowgraph

pytestmark = [pytest.mark.system, pytest.mark.timeout(300)]


def relayed_share(result):
    return sum(link["share"] for link in result["links"] if link["relay"])


def test_the_loop_through_gnu_radio_closes(tmp_path):
    with running_flowgraph() as flowgraph, network(tmp_path, flowgraph.scenario) as net:
        net.start(*net.names)

        def follows(result):
            """Each power that the flowgraph measures from its samples is the planned one."""
            planned = dict.fromkeys(["camera", "sensor", "hall"], 0.0)
            for link in result["plan"]["links"]:
                source = "camera" if link["stream"] == "video" else "sensor"
                for node, phase in ((source, link["source_phase"]), ("hall", link["relay_phase"])):
                    planned[node] += 10 ** (phase["average_dbm"] / 10) if phase else 0
            return flowgraph.ask()["power_mw"] == pytest.approx(planned, rel=0.1, abs=0.2)

        net.status_when(lambda r: r["converged"] and relayed_share(r) > 0.7 and follows(r))
        assert flowgraph.power_mw("hall") > 5

        flowgraph.ask("camera hall 110")
        result = net.status_when(
            lambda r: relayed_share(r) < 0.01 and r["converged"] and follows(r)
        )
        assert result["total_rate"] == pytest.approx(2.44, rel=0.03)
        wait_for(lambda: flowgraph.power_mw("hall") < 0.2)

        net.kill("control")
        wait_for(lambda: flowgraph.power_mw("camera") < 0.2)


def test_a_users_driver_runs_in_its_agent_and_is_silenced_on_exit(tmp_path):
    folder = shutil.copytree(ROOT / "examples/custom_radio", tmp_path / "example")
    sent = folder / "camera.setpoint.json"

    def relays():
        return sent.exists() and {part["relay"] for part in json.loads(sent.read_text())}

    with network(tmp_path, folder / "scenario.yaml", "--fixed-shares") as net:
        net.start(*net.names)
        wait_for(lambda: "hall" in (relays() or ()), 90)
        (folder / "gains.json").write_text('{"gateway": -80}')
        wait_for(lambda: relays() == {None}, 60)
        net.processes["camera"].terminate()
        assert net.processes["camera"].wait(30) == 0
        assert relays() == set()
