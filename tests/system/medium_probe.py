"""Saturate one link of the medium, and print the microseconds that each frame takes.

Run it in a network namespace of its own: medium_probe.py BYTES FRAMES COMMAND...
"""

import os
import socket
import statistics
import sys
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import dfrelay
from dfrelay_deploy.emulate import tools
from dfrelay_deploy.emulate.air import Medium
from dfrelay_deploy.emulate.hosts import Hosts

EXPERIMENTAL_TYPE, QUEUED, PARTS = 0x88B5, 20, 5


def main(size, frames, commands, folder):
    file = dfrelay.load("building").file
    hosts = Hosts(file.nodes)
    air = Medium(tools.prepare(with_babel=False).medium, file, hosts, folder)
    hosts.switch_on()
    (folder / "medium").write_text("".join(f"{line}\n" for line in commands))
    air.read()
    ends = {}
    for name in "camera", "hall":
        with hosts.inside(name):
            ends[name] = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            ends[name].bind(("wlan0", EXPERIMENTAL_TYPE))
    to = "wlan0", EXPERIMENTAL_TYPE, 0, 0, bytes.fromhex(hosts.mac("hall").replace(":", ""))
    times = []
    ends["hall"].settimeout(5)
    for number in range(QUEUED + frames + 1):
        ends["camera"].sendto(bytes(size), to)
        if number >= QUEUED:
            assert len(ends["hall"].recv(4096)) == size
            times.append(time.monotonic())
    # The median leaves out a part in which this machine stalled.
    step = frames // PARTS
    print(1e6 * statistics.median(b - a for a, b in pairwise(times[::step])) / step)


if __name__ == "__main__":
    os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
    with tempfile.TemporaryDirectory() as name:
        main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3:], Path(name))
