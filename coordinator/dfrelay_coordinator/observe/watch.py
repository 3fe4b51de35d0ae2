"""The operator's sockets: subscriptions to the agents' reports."""

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from dfrelay_agents.control.optimisers import report_vocabulary
from dfrelay_agents.files.config import AgentConfig, Peer
from dfrelay_agents.transport.sockets import Subscriptions, new_context
from dfrelay_agents.wire import codec
from dfrelay_agents.wire.messages import Configure, Envelope, Report
from dfrelay_coordinator.observe.roster import Roster


def order_for(config: AgentConfig, *, deflate: bool = False) -> bytes:
    """The envelope that gives an agent this file."""
    message = Configure(config=config.model_dump(mode="json", exclude={"secret_key"}))
    envelope = Envelope(0, 0, False, [message])
    return codec.encode(codec.OPERATOR_TOPIC, envelope, config.format, deflate=deflate)


class Watch:
    def __init__(
        self,
        roster: Roster,
        *,
        agents: Mapping[str, Peer] | None = None,
        topics: Sequence[str] = (codec.STATUS_TOPIC,),
    ) -> None:
        """Subscribe to `agents`, or else to all in the roster."""
        self._silence, self._protocol = roster.timing.silence, roster.format
        self._vocabulary = report_vocabulary(roster.format)
        self._context = new_context()
        # Whoever follows the rounds must be there for the first. Others can call less often.
        reconnect_ms = 20 if codec.ROUNDS_TOPIC in topics else 200
        self._subscriptions = Subscriptions(self._context, roster.secret_key, reconnect_ms)
        self._follow(roster.agents if agents is None else agents, topics)
        self.problems: dict[str, str] = {}
        """Why an agent cannot be heard, where that is known."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._subscriptions.close()
        self._context.destroy(linger=0)

    def reports(self, timeout: float) -> Iterator[tuple[str, Report]]:
        """What has arrived, waiting up to `timeout` seconds if nothing has."""
        for name, bodies in self._envelopes(timeout):
            for body in bodies:
                self.problems.pop(name, None)
                yield name, body

    def configure(self, config: AgentConfig) -> None:
        """Send an agent its new file. Its reports then show the new revision, or else why not."""
        self._subscriptions.send_upstream(config.name, order_for(config))

    def _follow(self, agents: Mapping[str, Peer], topics: Sequence[str]) -> None:
        self._agents = agents
        self._subscriptions.follow({n: (a.address, a.key, topics) for n, a in agents.items()})

    def _envelopes(self, timeout: float) -> Iterator[tuple[str, list[Any]]]:
        subscriptions, now = self._subscriptions, time.monotonic()
        subscriptions.maintain(now, self._silence, self._cannot_hear)
        ready = subscriptions.poller.poll(min(timeout, subscriptions.maintain_by - now))
        for name, data in subscriptions.received(ready, time.monotonic()):
            try:
                yield name, codec.decode(data, self._protocol, self._vocabulary).bodies
            except codec.BadMessageError as error:
                self._cannot_hear(name, str(error))

    def _cannot_hear(self, name: str, cause: str) -> None:
        self.problems[name] = f"cannot be heard at {self._agents[name].address}: {cause}"
