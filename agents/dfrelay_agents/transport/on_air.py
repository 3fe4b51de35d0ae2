"""A neighbourhood whose messages take airtime, so that it says nothing while nothing changes.

Its host tells it which peers are there. Heartbeats only show a peer that it has missed something,
so they follow each piece of news, and then grow ever rarer as in Trickle (RFC 6206).
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.transport.neighbourhood import Event, Liveness, Neighbourhood
from dfrelay_agents.transport.peer import PeerState, is_only_renewed, is_same
from dfrelay_agents.wire.messages import Body

_MOST_BEATS_APART = 16
_RENEWAL_HEARTBEATS = 2  # Its answer then comes before the lease is half over, and is asked for.
# An agent's rounds take at most the first part of the air. Once a node has used up its credit of
# airtime, it and its peers together take only the second, or the third while data waits for its
# window, since a letter then also costs the datagrams that it collides with.
_PEAK_PART, _LASTING_PART, _LASTING_PART_WHILE_BUSY = 0.02, 0.02, 0.01
_CREDIT_SECONDS = 0.05  # This pays for the thirty or so rounds that a change of routes needs.


@dataclass(slots=True)
class _Trickle:
    beats_apart: int = 1
    beats_left: int = 1


class AirNeighbourhood(Neighbourhood):
    def __init__(self, config: AgentConfig, incarnation: int, now: float) -> None:
        self._trickles: dict[str, _Trickle] = {}
        self._flushed_round, self._round_at, self._round_seconds = 0, -math.inf, 0.0
        self._spent_seconds = 0.0
        super().__init__(config, incarnation, now)

    def configure(self, config: AgentConfig, now: float) -> None:
        assert config.air
        super().configure(config, now)
        self._air, self.renewal = config.air, _RENEWAL_HEARTBEATS * config.timing.heartbeat
        self._is_node = config.role == "node"
        self._trickles = {name: self._trickles.get(name) or _Trickle() for name in config.peers}

    def vouch(self, name: str, now: float) -> None:
        """The peer is there, although it may have nothing to say."""
        if self.is_gone(name, now):
            self.news.add(Event.PEERS)
            self._trickles[name] = _Trickle()
            self._greet(name)
        self._peers[name].heard_at = now

    def lose(self, name: str, now: float) -> None:
        if not self.is_gone(name, now):
            self._peers[name].heard_at = now - self._timing.silence
            self.news.add(Event.PEERS)

    def replace(self, name: str, now: float) -> None:
        """Another agent now has this name, so nothing that the last one said counts any more."""
        self._peers[name] = PeerState(now, outbox=self._peers[name].outbox)
        self.news.add(Event.PEERS)

    def liveness(self, peer: str, now: float) -> tuple[Liveness, float]:
        if self._peers[peer].heard_at is None:
            return Liveness.GONE, math.inf
        return super().liveness(peer, now)

    def silences(self, now: float) -> dict[str, float]:
        """An observer learns who is gone from the node that it is connected to."""
        return {}

    def quiet_until(self, *, is_busy: bool) -> float:
        # The others only answer nodes. If they fell behind those, prices would swing for good.
        excess = self._spent_seconds - _CREDIT_SECONDS if self._is_node else 0.0
        lasting = self._own(_LASTING_PART_WHILE_BUSY if is_busy else _LASTING_PART)
        pause = max(self._round_seconds / _PEAK_PART, min(excess, self._round_seconds) / lasting)
        return self._round_at + pause

    def post(self, peer: str, body: Body, *, urgent: bool = True) -> None:
        before = self._peers[peer].outbox.get(type(body))
        if urgent and not (is_same(before, body) or is_only_renewed(before, body)):
            self._trickles[peer] = _Trickle()
        super().post(peer, body, urgent=urgent)

    def ask(self, peers: Iterable[str]) -> None:
        self._pinged.update(dict.fromkeys(peers))

    def beat(self) -> None:
        for name, trickle in self._trickles.items():
            trickle.beats_left -= 1
            if trickle.beats_left <= 0 or self._peers[name].is_out_of_step:
                trickle.beats_apart = min(2 * trickle.beats_apart, _MOST_BEATS_APART)
                trickle.beats_left = trickle.beats_apart
                self._due.setdefault(name, set())

    def flush(self, now: float) -> list[tuple[str, bytes]]:
        envelopes = super().flush(now)
        if self.round != self._flushed_round:
            left = self._spent_seconds - (now - self._round_at) * self._own(
                _LASTING_PART_WHILE_BUSY
            )
            self._flushed_round, self._round_at = self.round, now
            self._round_seconds = sum(self._air.seconds_for(len(data)) for _, data in envelopes)
            self._spent_seconds = min(max(left, 0.0), _CREDIT_SECONDS) + self._round_seconds
        return envelopes

    def _own(self, part: float) -> float:
        return part / (1 + len(self._peers))

    def _greet(self, name: str) -> None:
        if self._peers[name].incarnation is None:
            self.repeat([name])
        else:
            self._due.setdefault(name, set())

    def _is_addressed(self, name: str, now: float) -> bool:
        return name in self._peers and not self.is_gone(name, now)

    @property
    def _is_lossy(self) -> bool:
        """Confirmations would double the datagrams, and the radio repeats those itself."""
        return False

    def _takes_deflated(self, peer: PeerState) -> bool:
        return True
