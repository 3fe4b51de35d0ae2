"""The revoked keys that a node knows of. It stores them, so that a restart lets none back in."""

import logging

from dfrelay.errors import InputError
from dfrelay_agents.air.credentials import Authority
from dfrelay_agents.files.config import AgentConfig, Revocations
from dfrelay_agents.files.store import NodeStore
from dfrelay_agents.wire.messages import BadMessageError

log = logging.getLogger(__name__)


class Revoking:
    def __init__(self, store: NodeStore) -> None:
        self._store = store
        self.problem: str | None = None
        try:
            self.known = store.load_revocations()
        except InputError as error:
            self.known = Revocations()
            self._complain(
                f"has lost its list of revoked keys, until a neighbour tells it: {error}"
            )

    def configure(self, config: AgentConfig) -> None:
        """What is stored may be from another network that this host was in."""
        assert config.air
        self.authority = Authority(config.air.authority)
        is_ours = self.authority.has_revoked(self.known)
        if not is_ours or len(config.air.revocations.keys) > len(self.known.keys):
            self.known = config.air.revocations

    def take(self, told: Revocations) -> bool:
        """True if that is news."""
        if len(told.keys) <= len(self.known.keys):
            return False
        if not self.authority.has_revoked(told):
            raise BadMessageError("its revocations are not signed by the operator")
        self.known, self.problem = told, None
        try:
            self._store.save_revocations(told)
        except OSError as error:
            self._complain(f"cannot store its list of revoked keys: {error.strerror}")
        return True

    def _complain(self, problem: str) -> None:
        log.warning("%s", problem)
        self.problem = problem
