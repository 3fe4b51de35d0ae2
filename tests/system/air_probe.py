"""Exchange frames between nodes of the medium, and print in JSON what their drivers heard.

Run it in a network namespace of its own: air_probe.py SCENARIO ROUNDS DROPPED_PART
"""

import json
import socket
import sys
import tempfile
import time
from pathlib import Path

import dfrelay
from dfrelay_agents.radio import Site
from dfrelay_deploy.emulate import tools
from dfrelay_deploy.emulate.air import Medium
from dfrelay_deploy.emulate.hosts import Hosts
from dfrelay_deploy.emulate.radio import InterfaceRadio

EXPERIMENTAL_TYPE = 0x88B5


def main(file, rounds, dropped, folder):
    hosts = Hosts(file.nodes)
    air = Medium(tools.prepare(with_babel=False).medium, file, hosts, folder)
    radios, ends = {}, {}
    for name in file.nodes:
        radios[name] = InterfaceRadio(Site(name, (), folder, time.monotonic, 0), folder / "medium")
        with hosts.inside(name):
            Path("/proc/sys/net/ipv6/conf/wlan0/disable_ipv6").write_text("1")
        hosts.switch_on([name])
        with hosts.inside(name):
            ends[name] = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            ends[name].bind(("wlan0", EXPERIMENTAL_TYPE))
            ends[name].settimeout(10)
    # With IPv6 off and no beacons, nothing is on the air but our frames.
    assert not any(radio.listen() for radio in radios.values())

    def send(sender, receiver, data=b"x"):
        mac = bytes.fromhex(hosts.mac(receiver).replace(":", ""))
        ends[sender].sendto(data, ("wlan0", EXPERIMENTAL_TYPE, 0, 0, mac))

    def signal(sender, receiver):
        send(sender, receiver)
        ends[receiver].recv(64)
        return radios[receiver].listen()[sender]

    signals = [(signal("a", "b"), signal("b", "a")) for _ in range(rounds)]
    overheard = radios["c"].listen()
    with air.changing() as conditions:
        conditions.drop("a", "b", dropped)
    air.read()
    arrived = 0
    for _ in range(rounds // 20):
        # The frame to c follows the others through a's queue, so all have been sent when it is in.
        for receiver in [*"b" * 20, "c"]:
            send("a", receiver)
        ends["c"].recv(64)
        send("c", "b", b"end")
        arrived += len(list(iter(lambda: ends["b"].recv(64), b"end")))
    print(json.dumps({"signals": signals, "overheard": overheard, "arrived": arrived}))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        main(dfrelay.load(sys.argv[1]).file, int(sys.argv[2]), float(sys.argv[3]), Path(name))
