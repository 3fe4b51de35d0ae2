"""Setting a Wi-Fi interface up as a point of an 802.11s network, for `forwarding.wifi`."""

import subprocess

from dfrelay.model.entries import WifiNetwork
from dfrelay.model.modems import BASIC_MBPS
from dfrelay_agents.dataplane.kernel import MissingError, is_up, program

_TIMEOUT_SECONDS = 10.0


def joining_commands(interface: str, network: WifiNetwork) -> list[list[str]]:
    """docs/pi-mesh.md gives the reason for each argument."""
    link, device = ["ip", "link", "set", "dev", interface], ["iw", "dev", interface]
    join = ["mesh", "join", network.mesh_id, "freq", str(network.mhz), "NOHT"]
    join += "basic-rates", ",".join(map(str, BASIC_MBPS)), "mesh_fwding=0", "mesh_nolearn=1"
    return [
        *([["iw", "reg", "set", network.country]] if network.country else []),
        [*link, "down"],
        [*device, "set", "type", "mp"],
        [*link, "addrgenmode", "eui64"],
        [*link, "up"],
        [*device, *join],
    ]


def join(interface: str, network: WifiNetwork) -> None:
    """An interface that is a mesh point on that channel already is left as it is."""
    was_up, shown = is_up(interface), _run(["iw", "dev", interface, "info"])
    if not (was_up and "type mesh point" in shown and f"({network.mhz} MHz)" in shown):
        for command in joining_commands(interface, network):
            _run(command)


def _run(command: list[str]) -> str:
    name, *arguments = command
    done = subprocess.run(
        [program(name), *arguments], capture_output=True, errors="replace", timeout=_TIMEOUT_SECONDS
    )
    if done.returncode:
        raise MissingError(
            f"`{' '.join(command)}` failed ({' '.join(done.stderr.split())}); check that `iw list` "
            "shows mesh point, that `iw reg get` allows the channel, and that rfkill lets it send"
        )
    return done.stdout
