"""Upgrading an earlier release's cluster, on hosts that are set up as Raspberry Pi OS is."""

import json
import os
import pty
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import pytest
import yaml

from tests.support import DFRELAY, ROOT, dfrelay, wait_for
from tests.system.clusters import running_cluster
from tests.system.images import NET_ADMIN
from tests.system.releases import RELEASES, install

pytestmark = [pytest.mark.system, pytest.mark.timeout(1500)]

PASSWORD = " {{ pässword }} $x'"
PROMPT = b"Password for sudo"
HOLD_BACK = """
mkdir -p /etc/systemd/system/dfrelay@coordinator.service.d; cd /etc/systemd/system
printf '[Unit]\\nConditionPathExists=/etc/may-start\\n' > dfrelay@coordinator.service.d/hold.conf
systemctl daemon-reload; systemctl stop dfrelay@coordinator
"""


@pytest.fixture
def cluster(tmp_path_factory):
    with running_cluster(["pi1", "pi2"], tmp_path_factory) as made:
        yield made


def in_a_terminal(arguments, password, environment):
    """Run dfrelay and type the password at each prompt. Returns the exit status and the screen."""
    ours, theirs = pty.openpty()
    command = ["setsid", "--ctty", *DFRELAY, *map(str, arguments)]
    screen, answered = b"", 0
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), theirs)
    with subprocess.Popen(command, env=os.environ | environment, **streams) as process:
        os.close(theirs)
        with (
            os.fdopen(ours, "r+b", 0) as terminal,
            pytest.raises(OSError, match="Input/"),
        ):
            while True:  # Until the last program has closed the terminal.
                screen += terminal.read(4096)
                if screen.count(PROMPT) > answered:
                    answered += 1
                    terminal.write(f"{password}\n".encode())
    return process.returncode, screen.decode()


def stored(cluster, folder):
    """The document of each agent in that folder of its host."""
    return {
        Path(path).stem: yaml.safe_load(host.sh(f"cat {path}"))
        for host in cluster.hosts.values()
        for path in host.sh(f"find /var/lib/dfrelay/{folder} -type f ! -name '.*'").split()
    }


def keys(cluster):
    return {agent: file["secret_key"] for agent, file in stored(cluster, "agents").items()}


def stored_shares(cluster):
    return {agent: file["grant"]["share"] for agent, file in stored(cluster, "state").items()}


def holds_what_is_stored(cluster):
    """A control node stores a share that has grown only a while later."""
    status = dfrelay("status", cluster.out, "--json", "-", expect=None).stdout
    return status and json.loads(status)["shares"] == pytest.approx(stored_shares(cluster))


@pytest.mark.parametrize("commit", RELEASES, ids=lambda commit: commit[:7])
def test_an_upgrade_keeps_keys_and_state(commit, cluster, tmp_path):
    pi1, pi2 = cluster.hosts.values()
    release = install(commit, tmp_path)
    release = replace(release, env=release.env | cluster.environment)
    shutil.copy(ROOT / "examples/custom_radio/file_radio.py", cluster.file.parent)
    cluster.file.with_name("gains.json").write_text("{}")
    radio = {"driver": "file_radio.py:FileRadio", "options": {"file": "gains.json"}}
    cluster.scenario["nodes"]["7"]["radio"] = radio
    placement = ("--host=*=pi1", *(f"--host={name}=pi2" for name in ("c1", "u1", "no")))
    release(*cluster.up_command(), *placement)
    release("status", cluster.out, "--wait", 120)
    # The first release ran all agents under one account, and later ones give each its own.
    pi2.sh(f"usermod --append --groups video $(stat --format=%U /proc/{pi2.agents()['u1']})")

    # With the coordinator away, a control node has only its stored share to go by.
    pi1.sh(HOLD_BACK)
    wait_for(lambda: holds_what_is_stored(cluster), 120)
    old_keys, old_shares = keys(cluster), stored_shares(cluster)
    assert len(set(old_keys.values())) == 10
    assert old_shares["c1"] != pytest.approx(1 / 3, abs=0.01)

    # What does not depend on the release takes minutes, so it is checked after one upgrade only.
    is_thorough = commit == RELEASES[0]
    if is_thorough:
        upgrade_with_a_password(cluster)
    else:
        cluster.up()
    assert keys(cluster) == old_keys
    assert stored_shares(cluster) == old_shares
    wait_for(lambda: holds_what_is_stored(cluster), 120)
    pi1.sh("touch /etc/may-start; systemctl start dfrelay@coordinator")
    cluster.assert_optimal()
    assert "video" in pi2.sh("id dfrelay-u1")

    # Only pi1 has a use for the solvers.
    assert cluster.megabytes_installed("pi2") < cluster.megabytes_installed("pi1") / 2
    assert_agents_keep_to_their_own_files(cluster)
    if is_thorough:
        assert_rights_follow_from_the_radios(cluster)
        assert_logs_outlive_a_power_cut(cluster)


def upgrade_with_a_password(cluster):
    for host in cluster.hosts.values():
        host.sh("chpasswd; echo 'pi ALL=(ALL) ALL' > /etc/sudoers.d/pi", f"pi:{PASSWORD}\n")
    cluster.inventory.write_text(cluster.inventory.read_text(), encoding="utf-16")
    assert "pi2: needs a password for sudo" in cluster.up(expect=1).stderr

    environment = cluster.environment | {"LC_ALL": "xx_YY.UTF-8"}
    status, screen = in_a_terminal(("cluster", "down", cluster.out, "-K"), "wrong", environment)
    assert (status, screen.count("refused the password")) == (1, 2), screen
    status, screen = in_a_terminal(cluster.up_command(), PASSWORD, environment)
    assert (status, screen.count(PROMPT.decode())) == (0, 1), screen
    assert "pässword" not in screen
    for host in cluster.hosts.values():
        host.sh("echo 'pi ALL=(ALL) NOPASSWD: ALL' > /etc/sudoers.d/pi")


def assert_agents_keep_to_their_own_files(cluster):
    pi1 = cluster.hosts["pi1"]
    for agent, pid in pi1.agents().items():
        find = "cd /var/lib/dfrelay; find agents state files -type f"
        assert pi1.as_owner_of(pid, f"{find} -name '*.yaml' -readable") == f"agents/{agent}.yaml"
        assert pi1.as_owner_of(pid, f"{find} -name '*.py' -writable") == ""
    others = "/var/lib/dfrelay/agents/c2.yaml /var/lib/dfrelay/state/c2.json"
    said = pi1.as_owner_of(pi1.agents()["7"], f"rm -f {others} 2>&1 || true")
    assert said.count("Operation not permitted") == 2


def assert_rights_follow_from_the_radios(cluster):
    pi1, pi2 = cluster.hosts.values()
    before = cluster.agents()
    pi2.sh("groupadd radio")
    sockets = {"gains": "ipc:///var/lib/radio/gains", "setpoints": "ipc:///var/lib/radio/setpoints"}
    nodes = cluster.scenario["nodes"]
    nodes["no"]["radio"] = {"driver": "gnuradio", "options": sockets}
    nodes["u1"]["radio"] = {"driver": "iw", "options": {"interface": "wlan1", "stations": {}}}
    pi2.sh("install -d -m 770 -g radio /var/lib/radio")
    cluster.up()
    after = cluster.agents()
    assert {name for name in after if after[name] != before[name]} == {"no", "u1"}
    assert cluster.privileged() == {"u1": NET_ADMIN}
    wait_for(lambda: pi2.sh("ls /var/lib/radio") == "setpoints", 60)

    def is_in(group, agent):
        status = pi1.sh(f"grep Groups: /proc/{after[agent][1]}/status")
        return pi1.sh(f"getent group {group} | cut -d: -f3") in status.split()

    assert is_in("dialout", "7")
    assert not is_in("dialout", "u2")


def assert_logs_outlive_a_power_cut(cluster):
    pi2 = cluster.hosts["pi2"]
    started = pi2.sh("journalctl --unit=dfrelay@no --output=cat | grep 'listens on' | tail -n 1")
    pi2.power_off()
    pi2.power_on()
    assert started in cluster.run("cluster", "logs", cluster.out, "no").stdout
    assert "max 200.0M" in pi2.sh("journalctl --unit=systemd-journald")
