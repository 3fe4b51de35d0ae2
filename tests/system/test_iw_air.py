"""Three hosts that have nothing but a radio each, on Linux's simulated Wi-Fi."""

import json
from functools import partial
from itertools import permutations

import pytest

from tests.support import dfrelay
from tests.system.vm import running_machine
from tests.system.vm_mesh import MODULES, RADIO, Agents, Host, wait_gently

pytestmark = [pytest.mark.system, pytest.mark.timeout(900)]

GROUPS = {"camera": 0b010, "hall": 0b110, "gateway": 0b100}
"""The simulator delivers no frame between the two ends, as their radios share no group."""


def test_they_set_up_their_interfaces_meet_measure_and_elect_a_control_node(tmp_path):
    # By its class, since looking through all entry points would take the guest seconds.
    driver = "dfrelay_agents.radios.iw:IwRadio"
    radio = {"driver": driver, "interval": 2, "options": {"interface": RADIO}}
    scenario = {
        "format": 2,
        "modem": "802.11g",
        "multi_hop": True,
        "forwarding": {"control": "air", "interface": RADIO, "wifi": {"mhz": 2437}, "guard_ms": 5},
        "nodes": {name: {"role": "both", "peak_dbm": 10, "radio": radio} for name in GROUPS},
        "streams": {"video": {"source": "camera", "destination": "gateway"}},
    }
    (file := tmp_path / "chain.json").write_text(json.dumps(scenario))
    # The guest's one processor is emulated, and so slow that it needs slower timers.
    dfrelay("bundle", file, "--out", tmp_path / "net", "--fixed-shares", "--heartbeat", 4)

    with running_machine(radios=3, modules=MODULES) as machine:
        hosts = [Host(machine, name, n, GROUPS[name]) for n, name in enumerate(GROUPS)]
        assert all(host.network()[0].keys() == {"lo", RADIO} for host in hosts)
        agents = Agents(machine, tmp_path / "net", {host.name: host for host in hosts})
        try:
            for (_, sender), (number, _) in permutations(enumerate(hosts, 1), 2):
                wait_gently(partial(sender.reaches, f"10.77.0.{number}"))
            wait_gently(lambda: "holds control" in agents.logs())
            status = agents.status_on(hosts[0], wait=200)
        finally:
            print(agents.logs())
        assert hosts[2].heard_from(hosts[0], "rx bytes") is None
    assert status["converged"] and not status["network"]["silent"]
    assert status["plan"]["streams"]["video"]["routes"][0]["nodes"] == list(GROUPS)
    assert status["network"]["agents"]["control"]["host"] in GROUPS
    assert all("clock_error_us" in status["network"]["agents"][name] for name in GROUPS)
