"""An agent's systemd unit: the user that it runs as, and the rights that its scenario calls for."""

import hashlib
import re
from collections.abc import Collection

from dfrelay_agents.files.config import AgentConfig
from dfrelay_deploy.cluster.ansible import PLAYBOOKS

UNIT_FILE = PLAYBOOKS / "dfrelay@.service"
JOURNAL_FILE = PLAYBOOKS / "journald.conf"

# `radio` is for a folder of sockets that is shared with a flowgraph.
_GROUPS_BY_DRIVER = {"gnuradio": ("radio",), "iw": (), "trace": ()}
# What any other driver may open: serial ports, USB devices, sound cards and a Pi's pins.
_DEVICE_GROUPS = ("audio", "dialout", "gpio", "i2c", "plugdev", "radio", "spi")
_HEADING = "# Written by `dfrelay cluster up`, which replaces edits."
_AFTER_THE_NETWORK = "[Unit]", "Wants=network-online.target", "After=network-online.target"


def unit(agent: str) -> str:
    return f"dfrelay@{agent}.service"


def user(agent: str) -> str:
    """A user's name has at most 32 characters, and fewer kinds of them than an agent's."""
    if re.fullmatch(r"[a-z0-9_-]{1,23}", agent):
        return f"dfrelay-{agent}"
    return f"dfrelay_{hashlib.sha256(agent.encode()).hexdigest()[:12]}"


def forwards(config: AgentConfig) -> bool:
    return bool(config.node and config.node.tunnel)


def wifi_interface(config: AgentConfig) -> str | None:
    """The one that the agent sets up, if any."""
    node = config.node
    return (
        node.tunnel.interface
        if node and node.tunnel and node.forwarding and node.forwarding.wifi
        else None
    )


def keep_off(interface: str) -> str:
    """A file that keeps NetworkManager from scanning with the interface and changing its mode."""
    name = re.sub(r"([\\,;])", r"\\\1", interface)
    return f"{_HEADING}\n[device-dfrelay]\nmatch-device=interface-name:={name}\nmanaged=0\n"


def has_foreign_driver(config: AgentConfig) -> bool:
    """Whether its radio's driver is not one of dfrelay's, so that its needs are unknown."""
    return config.radio is not None and config.radio.driver not in _GROUPS_BY_DRIVER


def drop_in(config: AgentConfig, host_groups: Collection[str]) -> str:
    driver = config.radio.driver if config.radio else None
    lines = [
        _HEADING,
        # With its cable pulled, a host would wait minutes for that.
        *([] if config.air else _AFTER_THE_NETWORK),
        "[Service]",
        f"User={user(config.name)}",
    ]
    wanted = _GROUPS_BY_DRIVER.get(driver, _DEVICE_GROUPS) if driver else ()
    # systemd does not start a unit that names a missing group.
    if groups := [name for name in wanted if name in host_groups]:
        lines.append(f"SupplementaryGroups={' '.join(groups)}")
    if driver == "iw" or forwards(config):
        # Ambient, so that iw, ip and tc have it too.
        lines.append("AmbientCapabilities=CAP_NET_ADMIN")
    if forwards(config):
        # The forwarder asks for the lowest real-time priority, to wake in time for its slots.
        lines.append("LimitRTPRIO=1")
    return "\n".join(lines) + "\n"
