"""What a host is, what it holds, and whether it can run agents."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from dfrelay.errors import listed
from dfrelay.model.entries import is_safe_name
from dfrelay_deploy.bundle.wheel import FORWARDER_DEPENDENCIES
from dfrelay_deploy.cluster import ansible

_OLDEST_PYTHON = (3, 11)
# A 32-bit OS often runs on a 64-bit kernel, as on a Pi 4, and the machine's name is the kernel's.
_NAMES_IN_32_BITS = {"aarch64": "armv7l", "armv8l": "armv7l", "x86_64": "i686"}

SYSTEM_PACKAGES = {
    "cryptography": "cryptography",
    "msgpack": "msgpack",
    "numpy": "numpy",
    "pyyaml": "yaml",
    "pyzmq": "zmq",
}
"""The dependencies that wheels alone cannot put on 32-bit ARM, so a 32-bit OS must bring its own.

Each has the name of its module, after which Debian calls it python3-MODULE.
"""


class Platform(NamedTuple):
    """All that decides which wheels fit."""

    machine: str
    python: str
    glibc: str
    is_32_bit: bool = False


class Installed(NamedTuple):
    """An agent as it is on its host."""

    digest: str
    role: str
    port: int | None
    running: bool
    enabled: bool
    drop_in_digest: str = ""


@dataclass(frozen=True)
class HostFacts:
    platform: Platform
    modules: set[str]
    groups: set[str]
    has_systemd: bool
    has_iproute2: bool
    has_tun: bool
    releases: set[str]
    current_release: str
    unit_digest: str
    agents: dict[str, Installed]
    files: set[str]
    listening: set[int]
    has_iw: bool = False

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
            name, digest, role, port, active, enabled, drop_in = line.rsplit(",", 6)
            if is_safe_name(name):
                number = int(port) if port.isdecimal() else None
                agents[name] = Installed(
                    digest, role, number, active == "active", enabled == "enabled", drop_in
                )
        machine, is_32_bit = one("machine"), one("bits") == "32"
        if is_32_bit:
            machine = _NAMES_IN_32_BITS.get(machine, machine)
        glibc = one("libc").removeprefix("glibc ")
        return cls(
            platform=Platform(machine, one("python"), glibc, is_32_bit),
            modules=set(facts["module"]),
            groups=set(facts["group"]),
            has_systemd=one("systemd") == "yes",
            has_iproute2=one("iproute2") == "yes",
            has_iw=one("iw") == "yes",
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

    def obstacles(self, ports: Collection[int], *, forwards: bool = False) -> Iterator[str]:
        """Why agents could not run here and listen on `ports`, each with its cure."""
        if not self.has_systemd or not self.platform.glibc:
            yield "lacks systemd or glibc; flash Raspberry Pi OS, Debian or Ubuntu"
        missing = [
            f"python3-{module}"
            for name, module in SYSTEM_PACKAGES.items()
            if module not in self.modules and (forwards or name not in FORWARDER_DEPENDENCIES)
        ]
        if tuple(map(int, re.findall(r"\d+", self.platform.python))) < _OLDEST_PYTHON:
            has = f"Python {self.platform.python}" if self.platform.python else "no Python"
            yield (
                f"has {has}, and 3.11 or later is needed; flash Bookworm or later, "
                "or install a newer Python and set dfrelay_python to it in the inventory"
            )
        elif self.platform.is_32_bit and self.platform.machine == "armv6l":
            yield (
                "has an ARMv6 processor, for which pydantic-core has no wheel; "
                "use a Pi 2, a Pi Zero 2 or a later board"
            )
        elif self.platform.is_32_bit and missing:
            yield (
                "has a 32-bit OS, which must bring its own builds of some packages; "
                f"run: sudo apt install {' '.join(missing)}"
            )
        ours = {self.agents[name].port for name in self.running}
        if taken := sorted(self.listening.intersection(ports) - ours):
            yield (
                f"another program listens on port {listed(map(str, taken))}; "
                "stop it, or choose other ports with --first-port"
            )

    def obstacles_to_forwarding(self) -> Iterator[str]:
        if not self.has_iproute2:
            yield "lacks ip or tc, which forwarding needs; run: sudo apt install iproute2"
        if not self.has_tun:
            yield (
                "has no /dev/net/tun that agents can open, which forwarding needs; "
                "run: sudo modprobe tun && sudo chmod 666 /dev/net/tun"
            )

    def obstacles_to_coordinating(self) -> Iterator[str]:
        if self.platform.is_32_bit:
            yield (
                "has a 32-bit OS, for which the coordinator's solvers have no wheels; name a "
                "64-bit host with --host coordinator=HOST, or do without a coordinator with "
                "--fixed-shares"
            )


def gather_facts(
    access: ansible.Access, hosts: Iterable[str]
) -> tuple[dict[str, HostFacts], dict[str, str]]:
    """The hosts that answered, and what is wrong with the others. Changes nothing."""
    job = {"modules": list(SYSTEM_PACKAGES.values())}
    outcomes = ansible.play("survey", access, dict.fromkeys(hosts, job))
    facts = {host: HostFacts.parse(text) for host, text in outcomes.output.items()}
    return facts, outcomes.problems
