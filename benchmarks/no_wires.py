"""The trial's phases for a mesh that carries its own control plane."""

import itertools
import socket
import statistics
import struct
import time
from collections import defaultdict
from contextlib import suppress
from typing import Any

from benchmarks.applications import FLOOR_MET, Transfer, stream_transfers
from benchmarks.emulated_mesh import EmulatedMesh, background

_REST_SECONDS, _MOST_SECONDS_TO_REST = 20, 120
_ETH_P_ALL, _STAMP = 3, 6
_PAYLOAD_AT = 40 + 8
_CORRECTION_AT = _PAYLOAD_AT + 5 + 9 + 2 + 2 * 8
_FLOOR_SECONDS = 2  # A floor holds from the start of the first such span in which it arrives.


def rest(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """All that each node hands its radio while no program sends, with the monitor watching.

    Agents refine their prices for a while after the proof, so it first waits for their last round.
    """
    start, rounds = time.monotonic(), None
    while rounds != (rounds := mesh.rounds()) and time.monotonic() < start + _MOST_SECONDS_TO_REST:
        time.sleep(5)
    after_s = round(time.monotonic() - start)
    before = {node: (mesh.bytes_sent(node), time.monotonic()) for node in mesh.address}
    time.sleep(_REST_SECONDS)
    kbps = [
        8e-3 * (mesh.bytes_sent(node) - size) / (time.monotonic() - at)
        for node, (size, at) in before.items()
    ]
    most, mean = round(max(kbps), 1), round(statistics.mean(kbps), 1)
    return {"after_s": after_s, "most_kbps": most, "mean_kbps": mean}


def frames(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """How far apart the nodes' frames are, idle and then with every stream sending.

    It reads each node's correction from its timestamps, so the mesh must be `--insecure`, and adds
    the error that the emulator has given that node's clock.
    """
    leads = frame_leads(mesh)
    time.sleep(20)
    busy_from, transfers = time.monotonic(), stream_transfers(mesh, scenario["streams"])
    time.sleep(30)
    for transfer in transfers.values():
        transfer.close()
    return {
        "idle_us": spread_us({n: [x for x in own if x[0] < busy_from] for n, own in leads.items()}),
        "busy_us": spread_us({n: [x for x in own if x[0] > busy_from] for n, own in leads.items()}),
    }


def frame_leads(mesh: EmulatedMesh) -> dict[str, list[tuple[float, float]]]:
    """It goes on noting, for each node, by how many µs its mesh time is ahead of the machine's."""

    def listen(node: str, tap: socket.socket) -> None:
        ppm, since_ns, offset_ns, _ = map(float, mesh.environment(node)["DFRELAY_CLOCK"].split())
        while True:
            packet, (_, _, direction, *_) = tap.recvfrom(256)
            is_stamp = len(packet) > _CORRECTION_AT and packet[_PAYLOAD_AT] == _STAMP
            if is_stamp and direction == socket.PACKET_OUTGOING:
                now, (correction,) = (
                    time.monotonic(),
                    struct.unpack_from("!q", packet, _CORRECTION_AT),
                )
                leads[node].append(
                    (now, correction + offset_ns / 1e3 + ppm * (now - since_ns / 1e9))
                )

    leads: dict[str, list[tuple[float, float]]] = {node: [] for node in mesh.address}
    for node in mesh.address:
        with mesh.inside(node):
            tap = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM, socket.htons(_ETH_P_ALL))
            tap.bind(("wlan0", _ETH_P_ALL))
        background(listen, node, tap)
    return leads


def spread_us(leads: dict[str, list[tuple[float, float]]]) -> dict[str, int]:
    """Between the earliest node and the latest, in each span of two seconds."""
    times, values = zip(*itertools.chain(*leads.values()), strict=True)
    drift = statistics.linear_regression(times, values).slope
    spans = defaultdict(list)
    for at, lead in zip(times, values, strict=True):
        spans[at // 2].append(lead - drift * at)
    spreads = [max(each) - min(each) for each in spans.values()]
    return {"median": round(statistics.median(spreads)), "most": round(max(spreads))}


def power_on(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """All nodes are switched off, and then on at once."""
    for action in "stop", "start":
        start = time.monotonic()
        for node in mesh.address:
            mesh.switch(action, node)
    reach = _all_reach(mesh, start + 60)
    floors = _floors_hold(stream_transfers(mesh, scenario["streams"]), scenario, start, 45)
    return {"reach_s": reach and round(reach - start, 1), "floors_s": floors}


def takeover(mesh: EmulatedMesh, scenario: dict[str, Any]) -> dict[str, Any]:
    """A control node's host loses its power, while the streams that do not end there send."""
    streams = scenario["streams"]
    host = mesh.host_of_control()
    left = {n: s for n, s in streams.items() if host not in (s["source"], s["destination"])}
    transfers = stream_transfers(mesh, left)
    time.sleep(8)
    mesh.cut_power(host)
    floors = _floors_hold(transfers, scenario, time.monotonic(), 30)
    return {"host": host, "streams": list(left), "floors_s": floors, "next": mesh.host_of_control()}


def _all_reach(mesh: EmulatedMesh, give_up: float) -> float | None:
    """When a packet had arrived from every node at every other."""
    port, missing = mesh.port(), set(itertools.permutations(mesh.address, 2))
    sockets = {node: mesh.socket(node, socket.SOCK_DGRAM, port) for node in mesh.address}
    while missing and time.monotonic() < give_up:
        for a, b in missing:
            with suppress(OSError):
                sockets[a].sendto(a.encode(), (mesh.address[b], port))
        time.sleep(0.5)
        for node, own in sockets.items():
            with suppress(OSError):
                while True:
                    missing.discard((own.recv(100, socket.MSG_DONTWAIT).decode(), node))
    return None if missing else time.monotonic()


def _floors_hold(
    transfers: dict[str, Transfer], scenario: dict[str, Any], start: float, seconds: int
) -> int | None:
    """The second from which on every floor arrives, in each span, until `seconds` have passed."""
    time.sleep(max(start + seconds - time.monotonic(), 0))
    floors = {name: scenario["streams"][name].get("min_mbps", 0) for name in transfers}
    held_from = None
    for second in reversed(range(seconds - _FLOOR_SECONDS + 1)):
        span = start + second, start + second + _FLOOR_SECONDS
        if any(each.mbps(*span) < FLOOR_MET * floors[name] for name, each in transfers.items()):
            break
        held_from = second
    for transfer in transfers.values():
        transfer.close()
    return held_from
