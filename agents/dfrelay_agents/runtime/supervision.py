"""Telling whoever started an agent that it is alive: systemd, or a container's health check."""

import contextlib
import os
import socket
import sys
from collections.abc import Mapping
from pathlib import Path

SUPERVISED = "DFRELAY_SUPERVISED"
"""With this in its environment, an agent ends when its standard input closes."""


def supervised_agent(file: Path, added: Mapping[str, str]) -> tuple[list[str], dict[str, str]]:
    """The command line, which ends in the file, and the environment. systemd hears only from us."""
    inherited = {key: value for key, value in os.environ.items() if key != "NOTIFY_SOCKET"}
    command = [sys.executable, "-P", "-m", "dfrelay_deploy", "agent", str(file)]
    return command, {**inherited, **added, SUPERVISED: "1"}


class Supervisor:
    def __init__(self, health_file: Path | None) -> None:
        self._health_file = health_file
        self._address = os.environ.get("NOTIFY_SOCKET", "")
        if self._address.startswith("@"):
            self._address = "\0" + self._address[1:]

    def beat(self, heard: int, peers: int) -> None:
        """Called from the main loop, so a stalled loop stops the beat."""
        status = f"hears {heard} of {peers} neighbours"
        healthy = not peers or heard > 0
        with contextlib.suppress(OSError):
            if self._address:
                with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notices:
                    notices.setblocking(False)
                    notices.sendto(f"READY=1\nWATCHDOG=1\nSTATUS={status}".encode(), self._address)
            # The file is fresh for as long as the agent runs and is not cut off.
            if self._health_file and healthy:
                self._health_file.write_text(status + "\n")
