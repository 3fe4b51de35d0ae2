"""The processes that a node runs for the seats that it holds."""

import secrets
import subprocess
import tempfile
from pathlib import Path

from dfrelay_agents.files.config import AgentConfig, Peer, write_config
from dfrelay_agents.runtime.supervision import supervised_agent
from dfrelay_agents.transport.sockets import new_secret_key, public_key


class GuestProcesses:
    def __init__(self, host: AgentConfig) -> None:
        self._secret_key = host.secret_key and new_secret_key()
        self.key = self._secret_key and public_key(self._secret_key)
        address = host.listen.replace("0.0.0.0", "127.0.0.1").replace("[::]", "[::1]")
        own_key = host.secret_key and public_key(host.secret_key)
        self._host = {host.name: Peer(role="node", address=address, key=own_key)}
        self._folder: tempfile.TemporaryDirectory[str] | None = None
        self._running: dict[str, subprocess.Popen[bytes]] = {}
        self._stopped: list[subprocess.Popen[bytes]] = []

    def start(self, file: AgentConfig) -> Peer:
        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="dfrelay-")
        # An abstract socket has no file, and so no limit on its folder's length.
        listen, path = f"ipc://@dfrelay-{secrets.token_hex(8)}", Path(self._folder.name)
        changes = {"listen": listen, "secret_key": self._secret_key, "peers": self._host}
        write_config(path := path / f"{file.name}.yaml", file.model_copy(update=changes))
        command, environment = supervised_agent(path, {})
        self._running[file.name] = subprocess.Popen(command, stdin=subprocess.PIPE, env=environment)
        return Peer(role=file.role, address=listen, key=self.key)

    def stop(self, name: str) -> None:
        """A guest has nothing to store or to silence."""
        process = self._running.pop(name)
        process.kill()
        assert process.stdin
        process.stdin.close()
        self._stopped = [each for each in (*self._stopped, process) if each.poll() is None]

    def has_ended(self, name: str) -> bool:
        self._stopped = [each for each in self._stopped if each.poll() is None]
        return self._running[name].poll() is not None

    def close(self) -> None:
        for process in self._stopped:
            process.wait()
        if self._folder:
            self._folder.cleanup()
