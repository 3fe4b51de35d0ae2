"""What an agent keeps across restarts: a grant, revoked keys, and an applied configuration."""

import zlib
from pathlib import Path
from typing import Protocol

from dfrelay.errors import InputError
from dfrelay.files.document import read_document
from dfrelay.files.schema import Model, validate
from dfrelay.files.text import write_atomically
from dfrelay_agents.files.config import (
    AgentConfig,
    Revocations,
    Share,
    SlotRanges,
    read_config,
    write_config,
)


class StoredGrant(Model):
    """No more than the control node holds, so that it is always safe to resume from."""

    tenure: str
    share: Share
    slots: SlotRanges

    @property
    def checksum(self) -> int:
        return zlib.crc32(f"{self.tenure} {self.share.hex()} {self.slots}".encode())


class _StateFile(Model):
    format: int = 1
    grant: StoredGrant
    checksum: int


class _RevocationsFile(Model):
    format: int = 1
    revocations: Revocations


class Store(Protocol):
    """Loading raises InputError, and saving OSError. A save is durable when it returns."""

    def load_grant(self) -> StoredGrant: ...

    def save_grant(self, grant: StoredGrant) -> None: ...

    def is_empty(self) -> bool:
        """Whether it is certain that no grant is stored, not even one that cannot be read."""

    def save_config(self, config: AgentConfig) -> None: ...


class NodeStore(Protocol):
    """What a node keeps where the control plane is on the air. It fails as a `Store` does."""

    def load_revocations(self) -> Revocations: ...

    def save_revocations(self, revocations: Revocations) -> None: ...


class NoStore:
    """For an agent that has taken over its seat, and so never resumes from what it held."""

    def __init__(self, tenure: str) -> None:
        self._tenure = tenure

    def load_grant(self) -> StoredGrant:
        return StoredGrant(tenure=self._tenure, share=0.0, slots=[])

    def save_grant(self, grant: StoredGrant) -> None:
        pass

    def is_empty(self) -> bool:
        return True

    def save_config(self, config: AgentConfig) -> None:
        pass


class FileStore:
    def __init__(self, agent_file: Path) -> None:
        self._agent_file = agent_file
        folder = agent_file.absolute().parent
        # In a bundle, state lies beside the agents' folder; a lone file keeps it next to itself.
        root = folder.parent if folder.name == "agents" else folder
        self.state_file = root / "state" / f"{agent_file.stem}.json"

    def load_grant(self) -> StoredGrant:
        if self.is_empty():
            raise InputError(f"{self.state_file}: is missing")
        state = validate(_StateFile, read_document(self.state_file), self.state_file)
        if state.checksum != state.grant.checksum:
            raise InputError(f"{self.state_file}: does not match its checksum")
        return state.grant

    def save_grant(self, grant: StoredGrant) -> None:
        state = _StateFile(grant=grant, checksum=grant.checksum)
        write_atomically(self.state_file, state.model_dump_json() + "\n")

    def load_revocations(self) -> Revocations:
        if self.is_empty():
            return Revocations()
        tree = read_document(self.state_file)
        return validate(_RevocationsFile, tree, self.state_file).revocations

    def save_revocations(self, revocations: Revocations) -> None:
        state = _RevocationsFile(revocations=revocations)
        write_atomically(self.state_file, state.model_dump_json() + "\n")

    def is_empty(self) -> bool:
        try:
            self.state_file.lstat()
        except OSError as error:
            return isinstance(error, FileNotFoundError)
        return False

    def save_config(self, config: AgentConfig) -> None:
        """Replace the agent's own file, so that there is never an older one to fall back on."""
        try:
            # The operator may have put it there already, or a newer one that is still to come.
            if read_config(self._agent_file).revision >= config.revision:
                return
        except InputError:
            pass
        write_config(self._agent_file, config)
