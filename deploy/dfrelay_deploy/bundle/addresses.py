"""Where each agent listens, and where the others find it."""

import secrets
import socket
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import count
from typing import NamedTuple

from dfrelay.errors import InputError, listed
from dfrelay.model.addresses import addresses
from dfrelay.model.entries import ScenarioFile
from dfrelay_coordinator.observe.roster import Addressing, is_loopback

DEFAULT_PORT = 7400
_LOOPBACK = "127.0.0.1"
# These lie below the range from which systems number outgoing connections.
_LOOPBACK_PORTS = range(10_000, 32_000)


class Endpoint(NamedTuple):
    listen: str
    address: str

    @property
    def host(self) -> str:
        return self.address.removeprefix("tcp://").rpartition(":")[0].strip("[]")

    @property
    def port(self) -> int:
        return int(self.address.rpartition(":")[2])


def assign(
    names: Iterable[str], addressing: Addressing, kept: Mapping[str, Endpoint]
) -> dict[str, Endpoint]:
    """Give every agent a place. One in `kept` stays there unless its host has changed."""
    if addressing.socket_folder:
        # Names can be too long for a socket's path.
        fresh = {name: f"ipc://{addressing.socket_folder}/{secrets.token_hex(6)}" for name in names}
        return {name: kept.get(name, Endpoint(path, path)) for name, path in fresh.items()}

    hosts = hosts_of(list(names), addressing.hosts)
    places = {n: kept[n] for n, host in hosts.items() if n in kept and kept[n].host == host}
    taken = {(place.host, place.port) for place in kept.values()}
    start = secrets.randbelow(len(_LOOPBACK_PORTS))
    probed = (
        port for port in (*_LOOPBACK_PORTS[start:], *_LOOPBACK_PORTS[:start]) if _is_free(port)
    )
    for name, host in hosts.items():
        if name not in places:
            chosen_for_us = not addressing.hosts and not addressing.first_port
            ports = probed if chosen_for_us else count(addressing.first_port or DEFAULT_PORT)
            port = next((port for port in ports if (host, port) not in taken), 1 << 16)
            if port > 65535:
                raise InputError(f"{host}: has no port left for {name}; start from a lower port")
            taken.add((host, port))
            places[name] = _place(host, port)
    return {name: places[name] for name in hosts}


def assign_on_air(file: ScenarioFile, addressing: Addressing) -> dict[str, Endpoint]:
    """Only the operator connects to a node. Without a host, that is at its address in the mesh."""
    port, given = addressing.first_port or DEFAULT_PORT, addressing.hosts
    in_mesh = {} if "*" in given else {n: str(each) for n, each in addresses(file).items()}
    hosts = hosts_of(list(file.nodes), in_mesh | given)
    return {name: _place(host, port) for name, host in hosts.items()}


def spread(names: Iterable[str], hosts: Mapping[str, str]) -> dict[str, str]:
    """`hosts`, with each agent that it lacks put on whichever of them has the fewest."""
    if not hosts or "*" in hosts:
        return dict(hosts)
    names = list(names)
    placed = {name: hosts[name] for name in names if name in hosts}
    load = Counter(dict.fromkeys(hosts.values(), 0))
    load.update(placed.values())
    for name in names:
        if name not in placed:
            placed[name] = min(load, key=load.__getitem__)
            load[placed[name]] += 1
    return placed


def check_unseated(hosts: Mapping[str, str], seats: Collection[str]) -> None:
    if placed := listed(sorted(hosts.keys() & seats)):
        raise InputError(f"--host: the mesh's nodes choose where {placed} runs; leave it out")


def check_agents(hosts: Mapping[str, str], agents: Collection[str]) -> None:
    if strangers := sorted(hosts.keys() - {*agents, "*"}):
        raise InputError(f"--host: {listed(strangers)} is no agent; they are {listed(agents)}")


def hosts_of(names: list[str], given: Mapping[str, str]) -> dict[str, str]:
    default = given.get("*") if given else _LOOPBACK
    if default is None and (homeless := [name for name in names if name not in given]):
        raise InputError(f"--host: none is given for {listed(homeless)}; add them, or '*=HOST'")
    return {name: given.get(name) or str(default).replace("{name}", name) for name in names}


def _place(host: str, port: int) -> Endpoint:
    """Listen on every interface: on the host itself, its name may resolve to loopback."""
    spelt, anywhere = (f"[{host}]", "[::]") if ":" in host else (host, "0.0.0.0")
    # A socket can be bound to an address, but not to a name.
    own = _LOOPBACK if host.lower() == "localhost" else spelt
    listen = own if is_loopback(host) else anywhere
    return Endpoint(f"tcp://{listen}:{port}", f"tcp://{spelt}:{port}")


def _is_free(port: int) -> bool:
    with socket.socket() as probe:
        try:
            probe.bind((_LOOPBACK, port))
        except OSError:
            return False
    return True
