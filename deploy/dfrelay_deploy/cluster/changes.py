"""The least that brings a host from what it holds to what the bundle says."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from dfrelay_agents.files.config import AgentConfig
from dfrelay_deploy.bundle.attachments import needed_by
from dfrelay_deploy.bundle.bundle import agent_file
from dfrelay_deploy.cluster.facts import HostFacts
from dfrelay_deploy.cluster.units import UNIT_FILE, drop_in, wifi_interface


@dataclass(frozen=True)
class HostChanges:
    """Files are replaced only under stopped agents, so a running one runs what is on the disk."""

    stop: list[str]
    start: list[str]
    send: list[str]
    remove: list[str]
    """This and `send` are paths from the bundle's folder, which has the same layout on a host."""
    release: str
    switch: bool
    """Whether the release or the unit changes, and with it every agent of the host."""
    drop_ins: dict[str, str]
    """The systemd drop-in of each agent in `start`, since stopping an agent removes it."""
    wifi_interfaces: dict[str, str]
    """That of each agent in `start` which sets one up."""


def changes_for(
    host: HostFacts, folder: Path, wanted: Mapping[str, AgentConfig], release: str
) -> HostChanges:
    switch = (host.current_release, host.unit_digest) != (release, _digest(UNIT_FILE.read_bytes()))
    drop_ins, send = {}, set()
    for name, config in wanted.items():
        there, file = host.agents.get(name), agent_file(folder, name)
        lacking = set(needed_by(config)) - host.files
        if not there or there.digest != _digest(file.read_bytes()):
            lacking.add(file.relative_to(folder).as_posix())
        # `apply` can change an agent's radio or forwarding in its file, but not in its unit.
        rights = drop_in(config, host.groups)
        has_its_rights = there and there.drop_in_digest == _digest(rights.encode())
        if switch or lacking or not (there and there.running and there.enabled and has_its_rights):
            drop_ins[name] = rights
            send |= lacking

    start = list(drop_ins)
    leaving = [name for name in host.agents if name not in wanted]
    # State that is left behind would be out of date if its control node came back.
    remove = [path for name in leaving for path in (f"state/{name}.json", f"agents/{name}.yaml")]
    needed = {_hashed_folder(path) for config in wanted.values() for path in needed_by(config)}
    remove += sorted(set(map(_hashed_folder, host.files)) - needed)
    stop = leaving + [name for name in start if name in host.agents]
    wifi = {name: each for name in start if (each := wifi_interface(wanted[name]))}
    return HostChanges(stop, start, sorted(send), remove, release, switch, drop_ins, wifi)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _hashed_folder(path: str) -> str:
    """Unlike a radio's file, its folder has a name that the user did not choose."""
    return "/".join(PurePosixPath(path).parts[:2])
