"""What a host is, what it holds, and whether it can run agents."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from dfrelay.errors import listed
from dfrelay.model.entries import is_safe_name
from dfrelay_deploy.cluster import ansible

_OLDEST_PYTHON = (3, 11)


class Platform(NamedTuple):
    """All that decides which wheels fit."""

    machine: str
    python: str
    glibc: str


class Installed(NamedTuple):
    """An agent as it is on its host."""

    digest: str
    role: str
    port: int | None
    running: bool
    enabled: bool
    may_forward: bool = False


@dataclass(frozen=True)
class HostFacts:
    platform: Platform
    bits: str
    has_systemd: bool
    has_iproute2: bool
    has_tun: bool
    releases: set[str]
    current_release: str
    unit_digest: str
    agents: dict[str, Installed]
    files: set[str]
    listening: set[int]

    @classmethod
    def parse(cls, text: str) -> "HostFacts":
        """Read what playbooks/survey.sh prints."""
        facts: dict[str, list[str]] = defaultdict(list)
        for line in text.splitlines():
            key, _, value = line.partition(" ")
            facts[key].append(value)

        def one(key: str) -> str:
            return "".join(facts[key][-1:]).strip()

        agents = {}
        for line in facts["agent"]:
            name, digest, role, port, active, enabled = line.rsplit(",", 5)
            if is_safe_name(name):
                number = int(port) if port.isdecimal() else None
                agents[name] = Installed(
                    digest,
                    role,
                    number,
                    active == "active",
                    enabled == "enabled",
                    name in facts["forwarding"],
                )
        return cls(
            platform=Platform(one("machine"), one("python"), one("libc").removeprefix("glibc ")),
            bits=one("bits"),
            has_systemd=one("systemd") == "yes",
            has_iproute2=one("iproute2") == "yes",
            has_tun=one("tun") == "yes",
            releases=set(facts["release"]),
            current_release=one("current"),
            unit_digest=one("unit"),
            agents=agents,
            files={path for path in facts["file"] if re.match(r"files/[0-9a-f]+/", path)},
            listening={int(port, 16) for port in facts["port"]},
        )

    @property
    def running(self) -> list[str]:
        return [name for name, agent in self.agents.items() if agent.running]

    def obstacles(self, ports: Collection[int]) -> list[str]:
        """Why agents could not run here and listen on `ports`, each with its cure."""
        found = []
        # A Raspberry Pi runs a 32-bit OS on a 64-bit kernel, so `machine` does not tell.
        if self.bits != "64":
            found.append("has a 32-bit OS, for which there are no wheels; flash a 64-bit one")
        if not self.has_systemd or not self.platform.glibc:
            found.append("lacks systemd or glibc; flash Raspberry Pi OS, Debian or Ubuntu")
        if tuple(map(int, re.findall(r"\d+", self.platform.python))) < _OLDEST_PYTHON:
            has = f"Python {self.platform.python}" if self.platform.python else "no Python"
            found.append(
                f"has {has}, and 3.11 or later is needed; flash Bookworm or later, "
                "or install a newer Python and set dfrelay_python to it in the inventory"
            )
        ours = {self.agents[name].port for name in self.running}
        if taken := sorted(self.listening.intersection(ports) - ours):
            found.append(
                f"another program listens on port {listed(map(str, taken))}; "
                "stop it, or choose other ports with --first-port"
            )
        return found

    def obstacles_to_forwarding(self) -> list[str]:
        found = []
        if not self.has_iproute2:
            found.append("lacks ip or tc, which forwarding needs; run: sudo apt install iproute2")
        if not self.has_tun:
            found.append(
                "has no /dev/net/tun that agents can open, which forwarding needs; "
                "run: sudo modprobe tun && sudo chmod 666 /dev/net/tun"
            )
        return found


def gather_facts(
    inventory: Path, hosts: Iterable[str]
) -> tuple[dict[str, HostFacts], dict[str, str]]:
    """The hosts that answered, and what is wrong with the others. Changes nothing."""
    outcomes = ansible.play("survey", inventory, {host: {} for host in hosts})
    return {
        host: HostFacts.parse(text) for host, text in outcomes.output.items()
    }, outcomes.problems
