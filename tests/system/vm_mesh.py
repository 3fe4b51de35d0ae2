"""Hosts in the virtual machine: a network namespace for each, with a radio and a wired network."""

import compileall
import json
import os
import re
import shlex
import sys
import time

from dfrelay.model.entries import WifiNetwork
from dfrelay_agents.dataplane.wifi import joining_commands
from tests.support import ROOT, wait_for
from tests.system import launcher

MODULES = "bridge", "cls_u32", "sch_htb", "tun", "veth"
RADIO = "wlan1"
"""Each host's name for its own, as in docs/pi-mesh.md."""


def wait_gently(condition):
    """Asking all the time would take half of the guest's one processor from its agents."""
    return wait_for(lambda: condition() or time.sleep(2), 240)


class Host:
    def __init__(self, machine, name, number, groups):
        """It takes the radio of that number, which hears those that share a bit of `groups`."""
        self.name, self.wired_address, self._machine = name, f"192.0.2.{number}", machine
        machine.run(f"echo {groups} > /sys/kernel/debug/ieee80211/phy{number}/hwsim/group")
        self.mac = machine.run(f"cat /sys/class/net/wlan{number}/address").strip()
        machine.run_hosted(f"ip netns add {name} && iw phy phy{number} set netns name {name}")
        self.run(f"ip link set wlan{number} name {RADIO} && ip link set lo up")

    def wire_and_join(self):
        peer = f"name eth0 netns {self.name}"
        self._machine.run_hosted(
            f"ip link add to-{self.name} up master switch type veth peer {peer}"
        )
        self.run(f"ip address add {self.wired_address}/24 dev eth0 && ip link set eth0 up")
        self._machine.run_hosted(
            " && ".join(
                shlex.join(["nsenter", f"--net=/run/netns/{self.name}", *command])
                for command in joining_commands(RADIO, WifiNetwork(mhz=2437))
            )
        )

    def run(self, command):
        return self._machine.run(
            f"nsenter -n/host/run/netns/{self.name} sh -c {shlex.quote(command)}"
        )

    def link_local_address(self):
        """None until it may be used."""
        shown = self.run(f"ip -6 address show dev {RADIO}")
        return None if "tentative" in shown else re.search(r"fe80:[0-9a-f:]+|$", shown)[0]

    def reaches(self, address):
        return "bytes from" in self.run(f"ping -c 1 -w 5 {address} 2>&1 || true")

    def power(self):
        return float(re.search(r"txpower (\S+) dBm", self.run(f"iw dev {RADIO} info"))[1])

    def heard_from(self, other, line):
        """The number on a line of the other's entry among this one's stations, if there is one."""
        shown = self.run(f"iw dev {RADIO} station get {other.mac} || true")
        found = re.search(rf"\t{line}:\s*(-?[\d.]+)", shown)
        return found and float(found[1])

    def network(self):
        """Its devices with their MTUs, and its addresses and routes."""
        devices = re.findall(r"^\d+: (\w+).* mtu (\d+)", self.run("ip link"), re.MULTILINE)
        return dict(devices), self.run("ip -4 -o address && ip route")


def wired_hosts(machine, first_radio, groups):
    machine.run_hosted("ip link add switch up type bridge")
    hosts = [Host(machine, name, n, groups[name]) for n, name in enumerate(groups, first_radio)]
    for host in hosts:
        host.wire_and_join()
    return hosts


class Agents:
    """A bundle's agents, each on the host that `placed` gives for its name."""

    def __init__(self, machine, bundle, placed):
        self._machine, self._names = machine, list(placed)
        # The guest could not keep what it compiles, so each forwarder would do it again.
        compileall.compile_dir(ROOT / "agents", quiet=1)
        lines = [f"{n} {host.name} agent /run/net/agents/{n}.yaml" for n, host in placed.items()]
        machine.run_hosted(f"cp -r {shlex.quote(str(bundle))} /run/net")
        self._launch(lines)

    def _launch(self, lines):
        path = f"PYTHONPATH={os.environ.get('PYTHONPATH', '')}"
        command = ["env", path, sys.executable, "-P", launcher.__file__, "/run"]
        self._machine.run_hosted(
            f"printf '%s\\n' {shlex.join(lines)} | "
            f"setsid {shlex.join(command)} > /run/launcher.log 2>&1 &"
        )

    def status_on(self, host, wait):
        self._launch([f"status {host.name} status /run/net --wait {wait} --json /run/status.json"])
        wait_gently(lambda: self._machine.run("cat /host/run/status.exit 2> /dev/null || true"))
        return json.loads(self._machine.run("cat /host/run/status.json"))

    def logs(self):
        return self._machine.run("tail -n 40 /host/run/*.log")

    def stop(self):
        """Returns their exit statuses."""
        self._machine.run("kill $(cat /host/run/*.pid)")

        def statuses():
            written = self._machine.run("grep -hs . /host/run/*.exit || true").split()
            return len(written) == len(self._names) and [*map(int, written)]

        return wait_gently(statuses)
