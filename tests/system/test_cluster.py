"""`dfrelay cluster` over real SSH, against real systemd."""

import json
import shutil

import pytest
import yaml

from tests.support import ROOT, dfrelay, wait_for
from tests.system.clusters import TEXT, running_cluster
from tests.system.first_start import assert_rivals_carry_on_without_c1
from tests.system.hosts import shared_air
from tests.system.images import NET_ADMIN, assert_a_packet_crosses

pytestmark = [pytest.mark.system, pytest.mark.timeout(1500)]

# The two ends are too far apart for the modem, so packets need the relay.
CHAIN = """
format: 2
noise_dbm: -95
bandwidth_mhz: 20
modem: [{snr_db: 4, mbps: 6}]
forwarding: {interface: eth0, mtu: 1500, trust_clock: true}
nodes:
  near: {role: user, peak_dbm: 10}
  '7': {role: relay, peak_dbm: 10}
  far: {role: user, peak_dbm: 10}
gains:
  - {from: near, to: '7', db: -90}
  - {from: '7', to: far, db: -90}
  - {from: near, to: far, db: -130}
streams:
  s: {source: near, destination: far}
"""
IW = """#!/bin/sh
echo "$@" >> /run/lock/iw
if [ "$3" = info ] && grep -q "mesh join" /run/lock/iw; then echo "type mesh point (2437 MHz)"; fi
"""


@pytest.fixture
def cluster(tmp_path_factory):
    with running_cluster(["pi1", "pi2", "pi3"], tmp_path_factory) as made:
        yield made


def restarted(before, after):
    return {name for name in after if before.get(name) != after[name]}


def test_the_life_of_a_cluster(cluster):
    drop_in = "/etc/systemd/system/dfrelay@c1.service.d"
    held_back = "[Unit]\nConditionPathExists=/etc/c1-may-start\n"
    cluster.hosts["pi2"].sh(f"mkdir {drop_in}; cat > {drop_in}/hold.conf", held_back)
    # 7 will get a driver of its own, and that would change the release of any other host.
    cluster.up("--host=no=pi3", "--host=c1=pi2", "--host=7=pi1", "--host=coordinator=pi1")
    assert_rivals_carry_on_without_c1(
        lambda: dfrelay("status", cluster.out, "--json", "-", expect=1), ["c2", "Cell-3.b_"]
    )
    cluster.hosts["pi2"].sh("touch /etc/c1-may-start; systemctl start dfrelay@c1")
    cluster.assert_optimal()
    first = cluster.agents()
    assert len(first) == 10
    assert (first["no"][0], first["c1"][0]) == ("pi3", "pi2")
    for name, host in cluster.hosts.items():
        own = {f"agents/{agent}.yaml" for agent in host.agents()}
        assert len(own) in (3, 4)
        assert {path for path in cluster.held_by(name) if "state/" not in path} == own
    assert cluster.hosts["pi3"].sh(f"stat -c %U /proc/{first['no'][1]}/") == "dfrelay-no"
    assert cluster.hosts["pi3"].sh("stat -c %a /var/lib/dfrelay/agents/no.yaml") == "600"

    # A second `up` changes nothing, here or there.
    written = {path: path.stat().st_mtime_ns for path in cluster.out.rglob("*")}
    assert "nothing to change" in cluster.up().stdout
    assert cluster.agents() == first
    assert written == {path: path.stat().st_mtime_ns for path in cluster.out.rglob("*")}

    # What `apply` has changed is no news to `up`, which restarts only the agent with a new radio.
    cluster.scenario["nodes"]["u2"]["power_dbm"] = 22
    cluster.file.write_text(yaml.safe_dump(cluster.scenario, sort_keys=False))
    assert "told: u2" in dfrelay("apply", cluster.file, cluster.out).stdout
    shutil.copy(ROOT / "examples/custom_radio/file_radio.py", cluster.file.parent)
    cluster.file.with_name(TEXT).write_text("{}")
    radio = {"driver": "file_radio.py:FileRadio", "options": {"file": TEXT}}
    cluster.scenario["nodes"]["7"]["radio"] = radio
    cluster.up()
    assert restarted(first, cluster.agents()) == {"7"}
    cluster.assert_optimal()
    wait_for(lambda: "/7.setpoint.json" in " ".join(cluster.held_by(first["7"][0])))

    # systemd brings back an agent that is killed, and a host's agents after a power cut.
    cluster.hosts["pi3"].sh(f"kill -KILL {first['no'][1]}")
    wait_for(lambda: cluster.hosts["pi3"].agents().get("no") not in (None, first["no"][1]))
    cluster.hosts["pi2"].power_off()
    assert "c1" in dfrelay("status", cluster.out, expect=1).stderr
    cluster.hosts["pi2"].power_on()
    cluster.assert_optimal()

    # A control node that moves leaves nothing behind, and gets no second first grant.
    wait_for(lambda: "state/c1.json" in cluster.held_by("pi2"), 120)
    said = cluster.up("--host", "c1=pi1").stdout
    assert said.rindex("stopping") < said.index("waiting") < said.index("starting")
    assert cluster.agents()["c1"][0] == "pi1"
    assert not cluster.held_by("pi2") & {"agents/c1.yaml", "state/c1.json"}
    cluster.assert_optimal()
    stateless = "journalctl --unit=dfrelay@c1 | grep -c 'no usable state' || true"
    assert [cluster.hosts[name].sh(stateless) for name in ("pi2", "pi1")] == ["0", "1"]

    log = cluster.run("cluster", "logs", cluster.out, "no").stdout
    assert "no: relay listens on" in log
    assert {line.split()[0] for line in log.splitlines()} == {"pi3"}

    # Agents whose files are gone still count, or their host would pass for an empty one.
    cluster.hosts["pi3"].sh("rm -r /var/lib/dfrelay")
    cluster.run("cluster", "down", cluster.out)
    cluster.hosts["pi1"].power_off()
    cluster.hosts["pi1"].power_on()
    assert cluster.agents() == {}
    for name, host in cluster.hosts.items():
        assert cluster.held_by(name) == set()
        assert "dfrelay" not in host.sh("ls /etc/systemd/system/multi-user.target.wants")
    log = cluster.run("cluster", "logs", cluster.out).stdout
    assert {line.split()[0] for line in log.splitlines()} == cluster.hosts.keys()

    # Here, because the hosts have their release by now.
    forward_packets_and_stop_forwarding(cluster)


def test_a_mesh_with_no_wires_survives_a_reboot_with_its_cables_pulled(cluster):
    """A second network stands in for the air, and a script for `iw`, which only notes its calls."""
    pi1, pi2, pi3 = hosts = list(cluster.hosts.values())
    entry = {"control": "air", "interface": "radio0", "mtu": 1500, "wifi": {"mhz": 2437}}
    cluster.scenario = yaml.safe_load(CHAIN) | {"forwarding": entry}
    options = ("--host", "near=pi1", "--host", "far=pi3")
    assert "choose where control runs" in cluster.up("--host", "control=pi1", expect=2).stderr
    assert "pi2: lacks iw" in cluster.up(*options, expect=1).stderr

    with shared_air(hosts, "radio0") as switch_on:
        for host in hosts:
            host.sh("cat > /usr/local/bin/iw; chmod +x /usr/local/bin/iw", IW)
        cluster.up(*options)
        status = json.loads(dfrelay("status", cluster.out, "--wait", 90, "--json", "-").stdout)
        assert status["network"]["agents"]["coordinator"]["host"] == "7"
        assert "=radio0\nmanaged=0" in pi1.sh("cat /etc/NetworkManager/conf.d/60-dfrelay*")
        assert "network-online" not in pi1.sh("systemctl show --property=After dfrelay@near")

        for host in hosts:
            host.power_off()
            host.pull_cable()
        for host in hosts:
            switch_on(host)
            assert "eth0" not in host.sh("ls /sys/class/net")
        assert_a_packet_crosses(pi1.container, pi3.container, "10.77.0.3")
        assert "mesh join dfrelay freq 2437" in pi3.sh("cat /run/lock/iw")
        wait_for(
            lambda: (
                "holds control" in pi2.sh("journalctl --since=-1min -t dfrelay")
                and _guests(pi2) == 2
            )
        )


def _guests(host):
    return int(
        host.sh(
            "cat /proc/[0-9]*/cmdline | tr '\\0' '\\n' | grep -c '^/tmp/dfrelay-.*yaml$' || true"
        )
    )


def forward_packets_and_stop_forwarding(cluster):
    pi1, pi2, pi3 = cluster.hosts.values()
    cluster.scenario, cluster.out = yaml.safe_load(CHAIN), cluster.out.with_name("chain")
    options = ("--heartbeat", 0.5, "--host", "near=pi1", "--host", "far=pi3")
    pi1.sh("mv /usr/sbin/tc /usr/sbin/tc.away")
    pi2.sh("chmod 600 /dev/net/tun")
    said = cluster.up(*options, expect=1).stderr
    assert "pi1: lacks ip or tc" in said
    assert "pi2: has no /dev/net/tun" in said
    assert "pi3" not in said
    pi1.sh("mv /usr/sbin/tc.away /usr/sbin/tc")
    pi2.sh("chmod 666 /dev/net/tun")

    cluster.up(*options)
    assert_a_packet_crosses(pi1.container, pi3.container, "10.77.0.3")
    assert cluster.privileged() == dict.fromkeys(("near", "7", "far"), NET_ADMIN)
    assert pi2.sh("systemctl show --value --property=LimitRTPRIO dfrelay@7") == "1"

    # After `apply` the agents' files are as they should be, and only their units are not.
    del cluster.scenario["forwarding"]
    cluster.file.write_text(yaml.safe_dump(cluster.scenario, sort_keys=False))
    dfrelay("apply", cluster.file, cluster.out)
    before = cluster.agents()
    said = cluster.up(*options).stdout
    log = pi1.sh("journalctl --unit=dfrelay@control")
    assert restarted(before, cluster.agents()) == {"near", "7", "far"}, said + log
    assert cluster.privileged() == {}


def test_unfit_hosts_are_named_and_left_alone(cluster):
    pi1, pi2, pi3 = cluster.hosts.values()
    stand_in = "#!/bin/sh\necho python 3.9"
    pi1.sh("cat > /usr/local/bin/python3.9; chmod +x /usr/local/bin/python3.9", stand_in)
    cluster.list_hosts(cluster.hosts, pi1={"dfrelay_python": "python3.9"})
    pi2.sh("systemd-run --socket-property=ListenStream=7401 true")
    pi3.power_off()

    said = cluster.up(expect=1).stderr
    assert "pi1: has Python 3.9" in said
    assert "pi2: another program listens on port 7401" in said
    assert "pi3: is unreachable" in said
    assert not cluster.out.exists()
    assert pi2.sh("ls /opt /var/lib | grep -c dfrelay || true") == "0"


def test_a_dead_host_blocks_changes_until_it_is_forgotten(cluster):
    # With peaks, this network speaks protocol 2.
    for node in cluster.scenario["nodes"].values():
        node["peak_dbm"] = node["power_dbm"] + 3
    cluster.list_hosts(["pi1", "pi2"])
    options = ("--fixed-shares", "--heartbeat", 0.5)
    cluster.up(*options, "--host", "*=pi1", "--host", "c1=pi2")
    pi1, pi2, _ = cluster.hosts.values()
    before = pi1.agents()

    pi2.power_off()
    cluster.scenario["controls"] |= {"c1": {"share": 0.1}, "c2": {"share": 0.5}}
    assert "pi2: is unreachable" in cluster.up(*options, expect=1).stderr
    assert pi1.agents() == before

    cluster.list_hosts(["pi1"])
    cluster.up(*options, "--forget", "pi2")
    result = json.loads(dfrelay("status", cluster.out, "--wait", 120, "--json", "-").stdout)
    assert result["shares"]["c2"] == pytest.approx(0.5)

    pi2.power_on()
    wait_for(lambda: pi2.sh("systemctl is-active dfrelay@c1 || true") == "active")
    cluster.list_hosts(["pi1", "pi2"])
    assert "pi2: runs c1" in cluster.up(*options, "--host", "c1=pi2", expect=1).stderr
