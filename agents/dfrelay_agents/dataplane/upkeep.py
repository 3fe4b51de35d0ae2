"""Keeping the host fit for forwarding, whatever happens on it, and naming what cannot be mended.

It changes no firewall rule. All that it does change goes with the tunnel, or is listed in `undo`.
"""

import json
import select
import socket
from collections.abc import Iterator
from contextlib import suppress
from functools import partial
from ipaddress import ip_interface, ip_network
from pathlib import Path
from typing import Any

from dfrelay.model.addresses import MESH_IPV6, ipv6_of
from dfrelay.model.airtime import TUNNEL_MTU
from dfrelay_agents.dataplane import kernel
from dfrelay_agents.dataplane.air_switch import AirSwitch
from dfrelay_agents.dataplane.cipher import Identity
from dfrelay_agents.dataplane.switch import Switch
from dfrelay_agents.dataplane.table import Prefix, Status, Table
from dfrelay_agents.files.config import AgentConfig, raw_key

# These are the groups of rtnetlink for links, and for the addresses and routes of both families.
_CHANGES = 0x1 | 0x10 | 0x40 | 0x100 | 0x400
# A route through the mesh gives way to the host's own to the same place, such as its wired default.
_METRIC = 7399
_FORWARDING_SWITCHES = {4: "net/ipv4/ip_forward", 6: "net/ipv6/conf/all/forwarding"}


class Upkeep:
    def __init__(self, config: AgentConfig, name: str, life: int) -> None:
        """`name` is that of the tunnel."""
        assert config.node and config.node.tunnel and config.node.forwarding
        self._name, self._tunnel, self._entry = name, config.node.tunnel, config.node.forwarding
        entry, address = self._entry, self._tunnel.address
        own = Identity(int(address), life, raw_key(config.secret_key))
        prefixes, guard = (entry.subnet, MESH_IPV6), round(entry.guard_ms * 1000)
        self.make_switch = partial(
            AirSwitch if config.air else Switch, own, prefixes, entry.mtu, guard
        )
        """The forwarder's process calls this."""
        self.undo: list[list[str]] = []
        self.problems: list[str] = []
        self._addresses = [
            ip_interface(f"{address}/{entry.subnet.prefixlen}"),
            ip_interface(f"{ipv6_of(address)}/{MESH_IPV6.prefixlen}"),
        ]
        self._prefixes: set[Prefix] = set()
        self._changes = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW | socket.SOCK_NONBLOCK)
        self._changes.bind((0, _CHANGES))
        self._unswitched = list(self._switch_forwarding_on())
        self._mend()

    def close(self) -> None:
        self._changes.close()

    def follow(self, table: Table) -> None:
        if (prefixes := set(table.prefixes).difference(self._tunnel.subnets)) != self._prefixes:
            self._prefixes = prefixes
            self._mend()

    def check(self, now: float) -> None:
        """Look at the host again if anything about its interfaces or routes has changed."""
        has_changed = False
        while select.select([self._changes], [], [], 0)[0]:
            # It fails after an overflow, which means only that much has changed.
            with suppress(OSError):
                self._changes.recv(1)
            has_changed = True
        if has_changed:
            self._mend()

    def completed(self, status: Status) -> Status:
        return status

    def _switch_forwarding_on(self) -> Iterator[str]:
        """A node with subnets is a router. Yields what keeps it from being one."""
        for version in sorted({subnet.version for subnet in self._tunnel.subnets}):
            switch = Path("/proc/sys", key := _FORWARDING_SWITCHES[version])
            try:
                if switch.read_text().strip() == "0":
                    switch.write_text("1")
                    self.undo.append(["sh", "-c", 'echo 0 > "$0"', str(switch)])
            except OSError as error:
                yield (
                    f"packets to and from its subnets are dropped, as it cannot switch on "
                    f"{key.replace('/', '.')} ({error.strerror}); set that to 1 with sysctl"
                )

    def _mend(self) -> None:
        name = self._name
        interfaces = {each["ifname"]: each for each in _listed("address show")}
        if name not in interfaces:
            raise kernel.MissingError(f"the tunnel {name} was deleted")
        tunnel, lines = interfaces.pop(name), []
        if "UP" not in tunnel["flags"] or tunnel["mtu"] != TUNNEL_MTU:
            lines.append(f"link set dev {name} mtu {TUNNEL_MTU} multicast off up")
        has_ipv6 = _has_ipv6(name)
        present = set(_addresses_of(tunnel))
        wanted = [each for each in self._addresses if each.version == 4 or has_ipv6]
        # The route to the mesh is ours too, since the kernel would not put its own back.
        lines += (
            f"address replace {a} dev {name} noprefixroute" for a in wanted if a not in present
        )
        lines += self._route_changes(has_ipv6)
        if lines:
            kernel.batch("ip", lines)
        self.problems = [*self._unswitched, *self._clashes(interfaces)]
        if not has_ipv6:
            self.problems.append(f"{name} carries no IPv6, since net.ipv6.conf has that disabled")

    def _route_changes(self, has_ipv6: bool) -> Iterator[str]:
        for version in (4, 6) if has_ipv6 else (4,):
            everything = "0.0.0.0/0" if version == 4 else "::/0"
            present = {
                ip_network(everything if each["dst"] == "default" else each["dst"])
                for each in _listed(f"route show dev {self._name}", f"-{version}")
                if each.get("metric") == _METRIC
            }
            reached = *self._prefixes, *(each.network for each in self._addresses)
            wanted = {prefix for prefix in reached if prefix.version == version}
            for verb, prefixes in ("delete", present - wanted), ("replace", wanted - present):
                yield from (f"route {verb} {p} dev {self._name} metric {_METRIC}" for p in prefixes)

    def _clashes(self, interfaces: dict[str, Any]) -> Iterator[str]:
        subnet = self._entry.subnet
        for name, interface in interfaces.items():
            for address in _addresses_of(interface):
                if address.version == 4 and address.network.overlaps(subnet):
                    yield (
                        f"{name} has the address {address}, which clashes with the "
                        f"mesh's {subnet} and may take its packets; change forwarding.subnet"
                    )
                elif address.network in self._prefixes:
                    yield (
                        f"{name} is on {address.network}, which is also behind another node, so "
                        "that one cannot be reached from here; renumber one, or list it in both"
                    )


def _listed(command: str, *flags: str) -> list[dict[str, Any]]:
    return json.loads(kernel.batch("ip", [command], "-json", *flags))  # type: ignore[no-any-return]


def _addresses_of(interface: dict[str, Any]) -> Iterator[Any]:
    return (ip_interface(f"{each['local']}/{each['prefixlen']}") for each in interface["addr_info"])


def _has_ipv6(name: str) -> bool:
    switch = Path("/proc/sys/net/ipv6/conf", name, "disable_ipv6")
    return switch.exists() and switch.read_text().strip() == "0"
