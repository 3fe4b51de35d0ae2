"""Use an emulated mesh as its users would, and print what they get as one JSON object.

    python -m benchmarks.trial FILE [--only PHASES] -- dfrelay emulate FILE --seconds 0 --keep

It starts the command, reads each node's address and `nsenter` line from its output, and opens plain
sockets on those nodes. docs/emulator.md describes the phases.
"""

import argparse
import itertools
import json
import math
import os
import signal
import socket
import statistics
import struct
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import yaml

from benchmarks.applications import FLOOR_MET, Call, Transfer, geometric_mean, stream_transfers
from benchmarks.emulated_mesh import EmulatedMesh, background, running
from benchmarks.moving_air import FADING, fade, fading, lossy
from benchmarks.no_wires import frames, power_on, rest, takeover

# Entering the nodes' namespaces takes root, which anyone is in a user namespace of their own.
_AS_ROOT = "unshare", "--user", "--map-root-user", "--net", "sh", "-ec"
_WITH_LOOPBACK = 'ip link set lo up; exec "$@"', "sh"


def reach(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """Every pair exchanges six small packets over the idle mesh."""
    trips: dict[tuple[str, str], list[float]] = {
        pair: [] for pair in itertools.combinations(scenario["nodes"], 2)
    }

    def echo(own: socket.socket) -> None:
        while True:
            data, sender = own.recvfrom(2048)
            with suppress(OSError):
                own.sendto(data, sender)

    def collect(own: socket.socket, pair: tuple[str, str]) -> None:
        while True:
            (at,) = struct.unpack_from("d", own.recv(2048))
            trips[pair].append(1000 * (time.monotonic() - at))

    port, askers = mesh.port(), {pair: mesh.socket(pair[0], socket.SOCK_DGRAM) for pair in trips}
    for node in scenario["nodes"]:
        background(echo, mesh.socket(node, socket.SOCK_DGRAM, port))
    for pair, own in askers.items():
        background(collect, own, pair)
    for _, (pair, own) in itertools.product(range(6), askers.items()):
        with suppress(OSError):
            own.sendto(struct.pack("d", time.monotonic()).ljust(56), (mesh.address[pair[1]], port))
        time.sleep(0.037)
    time.sleep(1.5)
    medians = [statistics.median(each) for each in trips.values() if each]
    return {
        "pairs": round(len(medians) / len(trips), 3),
        "rtt_ms": round(statistics.median(medians), 1) if medians else None,
    }


def lone_transfer(mesh: EmulatedMesh, source: str, sink: str, port: int | None) -> dict[str, Any]:
    transfer, start = Transfer(mesh, source, sink, port), time.monotonic() + 3
    time.sleep(11)
    return transfer.figures(start, start + 8)


def alone(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """The first stream sends while all others are idle."""
    stream = next(iter(scenario["streams"].values()))
    return lone_transfer(mesh, stream["source"], stream["destination"], stream.get("port"))


def stranger(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """The two furthest nodes that have no stream between them."""
    declared = [{each["source"], each["destination"]} for each in scenario["streams"].values()]
    pairs = (
        pair for pair in itertools.combinations(scenario["nodes"], 2) if set(pair) not in declared
    )
    a, b = max(pairs, key=lambda pair: math.dist(*(scenario["nodes"][n]["position"] for n in pair)))
    return lone_transfer(mesh, a, b, None)


def burst(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """The first stream sends half of its floor as UDP, in one keyframe each second."""
    stream = next(iter(scenario["streams"].values()))
    count, port = round(stream["min_mbps"] * 1e6 / 2 / 8 / 1400), stream.get("port") or mesh.port()
    sender, sink = (
        mesh.socket(stream["source"], socket.SOCK_DGRAM),
        mesh.socket(stream["destination"], socket.SOCK_DGRAM, port),
    )
    sink.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
    arrived = [0] * 12

    def collect() -> None:
        while True:
            arrived[sink.recv(2048)[0]] += 1

    background(collect)
    for second in range(len(arrived)):
        for _ in range(count):
            with suppress(OSError):
                sender.sendto(bytes([second]) * 1400, (mesh.address[stream["destination"]], port))
        time.sleep(1)
    return {"loss": round(1 - sum(arrived[2:]) / (10 * count), 4)}


def busy(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """Every stream sends, and there is a call between the first one's ends."""
    streams, start = scenario["streams"], time.monotonic() + 8
    first, stop = next(iter(streams.values())), start + 20
    transfers = stream_transfers(mesh, streams)
    call = Call(mesh, first["source"], first["destination"], stop)
    time.sleep(stop + 2 - time.monotonic())
    got = {name: transfer.figures(start, stop) for name, transfer in transfers.items()}
    rates = {name: each["mbps"] or 0.0 for name, each in got.items()}
    return {
        "streams": got,
        "floors_missed": [
            name
            for name, each in streams.items()
            if rates[name] < FLOOR_MET * each.get("min_mbps", 0)
        ],
        "total_mbps": round(sum(rates.values()), 3),
        "geometric_mbps": geometric_mean(list(rates.values())),
        "call": call.figures(start, stop),
    }


def orphan(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """The first stream's control node is killed during a transfer and a call between its ends."""
    stream = next(iter(scenario["streams"].values()))
    ends = stream["source"], stream["destination"]
    transfer = Transfer(mesh, *ends, stream.get("port"))
    call = Call(mesh, *ends, stop := time.monotonic() + 30)
    time.sleep(5)
    control = mesh.kill_control(scenario["nodes"][stream["source"]].get("control"))
    start = time.monotonic()
    time.sleep(stop - start)
    transfer.close()
    return {
        "control": control,
        "call_gap_s": call.longest_gap(start, stop),
        "tcp_gap_s": transfer.longest_gap(start, stop),
    }


def heal(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """The relay that carries most of a call loses its power, and nothing restores it."""
    stream = next(iter(scenario["streams"].values()))
    ends = stream["source"], stream["destination"]
    call = Call(mesh, *ends, stop := time.monotonic() + 30)
    time.sleep(2)
    relay, start = mesh.busiest_relays(ends)[0], time.monotonic()
    mesh.cut_power(relay)
    time.sleep(stop - time.monotonic())
    return {"relay": relay, "gap_s": call.longest_gap(start, stop)}


_IN_ORDER = rest, frames, reach, alone, stranger, burst, busy, fade, lossy, power_on
_IN_ORDER += orphan, takeover, heal, fading
PHASES = {phase.__name__: phase for phase in _IN_ORDER}
MOVING_PHASES = ["fade", "lossy", "fading"]
UNWIRED_PHASES = ["rest", "frames", "power_on", "takeover"]
# After `orphan`, `heal` would measure a mesh that has no control node.
USUAL_PHASES = [name for name in PHASES if name not in ("orphan", *MOVING_PHASES, *UNWIRED_PHASES)]


def trial(scenario: dict[str, Any], command: list[str], phases: list[str]) -> dict[str, Any]:
    if any(word.partition("=")[0] == "--baseline" for word in command):
        phases = [name for name in phases if name != "orphan"]
    figures = _on_one_mesh(scenario, command, [name for name in phases if name != "fading"])
    if "fading" in phases:
        # Only a scenario can ask for fading, so this phase has a mesh of its own.
        with tempfile.NamedTemporaryFile("w", suffix=".yaml") as file:
            yaml.safe_dump({"fading": FADING} | scenario, file, sort_keys=False)
            file.flush()
            at = command.index("emulate") + 1
            command = [*command[:at], file.name, *command[at + 1 :]]
            figures |= _on_one_mesh(scenario, command, ["fading"])
    return figures


def _on_one_mesh(scenario: dict[str, Any], command: list[str], phases: list[str]) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    if phases:
        with running(command, set(scenario["nodes"])) as mesh:
            for name in phases:
                time.sleep(2)
                figures[name] = PHASES[name](mesh, scenario)
    return figures


def main() -> None:
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    parser = argparse.ArgumentParser(usage=__doc__)
    parser.add_argument("scenario", type=Path)
    parser.add_argument("--only", default=",".join(USUAL_PHASES), help=",".join(PHASES))
    options, command = parser.parse_args(sys.argv[1:split]), sys.argv[split + 1 :]
    if not command:
        parser.error("it needs a command after --")
    if unknown := set(asked := options.only.split(",")) - PHASES.keys():
        parser.error(f"there is no phase {min(unknown)}; choose from: {','.join(PHASES)}")
    if os.geteuid():
        os.execvp(_AS_ROOT[0], [*_AS_ROOT, *_WITH_LOOPBACK, sys.executable, *sys.orig_argv[1:]])
    # The emulator is stopped on the way out, which SIGTERM's default would skip.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(1))
    # The phases that kill something come last, in whatever order they were named.
    phases = [name for name in PHASES if name in asked]
    with suppress(KeyboardInterrupt):
        print(json.dumps(trial(yaml.safe_load(options.scenario.read_text()), command, phases)))
        return
    sys.exit(1)


if __name__ == "__main__":
    main()
