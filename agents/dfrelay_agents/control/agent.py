"""One agent, without I/O: bytes and the time go in, bytes and the next deadline come out."""

import logging
import math
from collections.abc import Mapping
from itertools import chain
from typing import Any, ClassVar

from dfrelay.errors import InputError
from dfrelay.files.schema import validate
from dfrelay_agents import released
from dfrelay_agents.control.optimisers import role_for
from dfrelay_agents.control.role import Ports
from dfrelay_agents.files.config import AgentConfig, Peer, RoleName
from dfrelay_agents.transport.neighbourhood import Event, Neighbourhood
from dfrelay_agents.wire import codec, deltas
from dfrelay_agents.wire.codec import BadMessageError
from dfrelay_agents.wire.messages import Body, Configure, Report

log = logging.getLogger(__name__)


OPERATOR = "the operator"
_COMPLAINT_SECONDS = 30  # One complaint is logged no more often, so that a long run's log is short.
_FROM_OPERATOR = codec.vocabulary_of([Configure])


class Agent:
    neighbourhood_type: ClassVar[type[Neighbourhood]] = Neighbourhood

    def __init__(
        self, config: AgentConfig, ports: Ports, incarnation: int, now: float, phase: float = 0.0
    ) -> None:
        """Heartbeats fall on whole multiples of their period, in the time `now + phase`.

        Where neighbours agree on that time, an idle agent hears them all in one waking.
        """
        self.config = config = config.with_radio(ports.own_radio)
        self._ports, self._phase = ports, phase
        self.neighbours = self.neighbourhood_type(config, incarnation, now)
        self.role = role_for(config)(self.neighbours, ports)
        self._configure_role(now)
        self.dropped = self.skipped = 0
        self.watched: set[str] = set()
        """The observers' topics that have a subscriber. Nothing is built for the others."""
        self._timer_at = now
        self._complaints: dict[str, tuple[str, float]] = {}
        self._beat_at, self._status_due = now, False
        self._ask_at: float | None = None
        self._asks = 0
        self._overdue: list[str] = []
        self._overdue_at = now
        self._reported_round, self._reported_idle = -1, False
        self._premises = self.role.premises

    @property
    def wake_at(self) -> float:
        return min(self._timer_at, self.neighbours.repeat_at)

    @property
    def sockets(self) -> Mapping[str, Peer]:
        """The peers that it subscribes to."""
        return self.config.peers

    @property
    def admitted(self) -> dict[str, str]:
        """Who may subscribe to it, by their keys."""
        keys = {peer.key: name for name, peer in self.sockets.items()}
        return {key: n for key, n in (keys | {self.config.operator_key: OPERATOR}).items() if key}

    def close(self) -> None:
        self.role.close()

    def receive(self, peer: str, data: bytes, now: float) -> None:
        """Take an envelope that the transport has tied to `peer`."""
        try:
            if self.config.format > 1 and (delta := deltas.delta_in(data)):
                self._receive_delta(peer, delta, now)
            else:
                self._receive_envelope(peer, data, now)
        except BadMessageError as error:
            self.drop(peer, str(error), now)
        else:
            self._complaints.pop(peer, None)

    def receive_from_operator(self, data: bytes, now: float) -> None:
        self._status_due = True
        try:
            for body in codec.decode(data, self.config.format, _FROM_OPERATOR, self._skip).bodies:
                tree = body.config | {"secret_key": self.config.secret_key}
                self._reconfigure(validate(AgentConfig, tree, "the new configuration"), now)
        except (BadMessageError, InputError) as error:
            self.drop(OPERATOR, str(error), now)
        except OSError as error:
            self.drop(OPERATOR, f"the new configuration cannot be stored: {error.strerror}", now)

    def subscribed(self, topic: str) -> None:
        """A new subscriber is told everything at once, so that nobody has to wait and hope."""
        if topic in (codec.STATUS_TOPIC, codec.ROUNDS_TOPIC):
            self.watched.add(topic)
            self._status_due = True
        elif topic in self.config.peers:
            self.neighbours.repeat([topic])

    def drop(self, peer: str, cause: str, now: float) -> None:
        self.dropped += 1
        self.complain(f"from {peer}", f"dropped a message from {peer}: {cause}", now)

    def complain(self, subject: str, problem: str, now: float) -> None:
        """Log a problem and show it to observers, at most once in a while for each subject.

        One whose subject is a peer is withdrawn as soon as that peer is heard.
        """
        known, since = self._complaints.get(subject, ("", -_COMPLAINT_SECONDS))
        if now >= since + (_COMPLAINT_SECONDS if problem == known else 1) or not known:
            self._complaints[subject] = problem, now
            log.warning("%s", problem)

    def advance(self, now: float) -> list[tuple[str, bytes]]:
        """The envelopes to publish, each with its topic. Call again at `wake_at` at the latest."""
        role, neighbours, timing = self.role, self.neighbours, self.config.timing
        if now >= self._timer_at:
            neighbours.news.add(Event.TIMER)
        elif not neighbours.news and not self._status_due:
            return neighbours.flush(now)
        role.advance(now)
        if not neighbours.news.isdisjoint(Event) or self._overdue:
            self._overdue, self._overdue_at = neighbours.overdue(now)
        neighbours.news.clear()
        if now >= self._beat_at:
            # The quarter keeps a beat that rounding made early from being followed by another.
            beats = math.floor((now + self._phase) / timing.heartbeat + 0.25) + 1
            self._beat_at, self._status_due = beats * timing.heartbeat - self._phase, True
            neighbours.beat()

        if (premises := role.premises) != self._premises:
            self._premises, self._status_due = premises, True
        idle = role.idle
        moved = role.round != self._reported_round or idle != self._reported_idle
        self._reported_round, self._reported_idle = role.round, idle
        self._ask_again([*role.awaited, *self._overdue], moved and role.awaits_rounds, now)
        self._timer_at = min(
            self._beat_at, role.wake_at, self._overdue_at, self._ask_at or self._beat_at
        )

        reports = {}
        if self._status_due and codec.STATUS_TOPIC in self._topics:
            reports[codec.STATUS_TOPIC] = self.report(now)
        if moved and codec.ROUNDS_TOPIC in self._topics and (fields := role.round_report()):
            reports[codec.ROUNDS_TOPIC] = self.report(now, fields)
        self._status_due = False
        return self._envelopes_with(reports, now)

    def report(self, now: float, fields: Mapping[str, Any] | None = None) -> Report:
        self._complaints = {
            subject: (problem, since)
            for subject, (problem, since) in self._complaints.items()
            if now < since + 2 * _COMPLAINT_SECONDS
        }
        return self.role.report_type(
            role=self.config.role,
            revision=self.config.revision,
            round=self.role.round,
            dropped=self.dropped,
            skipped=self.skipped,
            problems=self.role.problems() + [problem for problem, _ in self._complaints.values()],
            silent_peers=self.neighbours.silences(now),
            **(fields or self.role.report()),
        )

    @property
    def _topics(self) -> set[str]:
        """Those for which it builds reports."""
        return self.watched

    @property
    def _hears(self) -> Mapping[RoleName, tuple[type[Body], ...]]:
        return self.role.hears

    def _envelopes_with(self, reports: Mapping[str, Report], now: float) -> list[tuple[str, bytes]]:
        envelopes = self.neighbours.flush(now)
        return envelopes + [(t, self.neighbours.envelope(t, [r])) for t, r in reports.items()]

    def _receive_envelope(self, peer: str, data: bytes, now: float) -> None:
        protocol, limit = self.config.format, _most_bytes(self.config)
        packed: dict[str, bytes] | None = {} if protocol > 1 else None
        envelope = codec.decode(data, protocol, self._vocabulary, self._skip, limit, packed)
        for body in envelope.bodies:
            self._check(peer, body)
        self.neighbours.take(peer, envelope, now, packed)

    def _receive_delta(self, peer: str, delta: deltas.Delta, now: float) -> None:
        values = self.neighbours.expand(peer, delta, _most_bytes(self.config), now)
        if values is not None:
            content = codec.decode_delta(values, self._vocabulary, self._skip)
            for body in content.bodies:
                self._check(peer, body)
            self.neighbours.take_delta(peer, delta, content, now)

    def _configure_role(self, now: float) -> None:
        self._vocabulary = codec.vocabulary_of(chain(*self._hears.values()))
        self._announce(self.config.peers)
        self.role.configure(self.config, now)

    def _announce(self, peers: Mapping[str, Peer]) -> None:
        forms = {deltas.KIND} if self.config.format > 1 else set()
        kinds = {role: forms.union(codec.vocabulary_of(each)) for role, each in self._hears.items()}
        self.neighbours.announced = {
            name: frozenset(kinds.get(peer.role, forms)) - released.KINDS
            for name, peer in peers.items()
        }

    def _check(self, peer: str, body: Body) -> None:
        sender = self.config.peers[peer].role if peer in self.config.peers else "deputy"
        if type(body) not in self._hears.get(sender, ()):
            raise BadMessageError(f"a {sender} may not send a {body.kind} here")
        if any(stop > self.config.frame for _, stop in body.slot_runs()):
            raise BadMessageError(f"its {body.kind} has a slot beyond the frame")
        self.role.check(peer, body)

    def _skip(self, unknown: str) -> None:
        """It is no fault, so only the first is logged."""
        if not self.skipped:
            log.info("skips what it does not know, such as %s", unknown)
        self.skipped += 1

    def _ask_again(self, peers: list[str], moved: bool, now: float) -> None:
        """Ask for what is overdue, backing off a little so as not to swamp a busy machine."""
        # Where envelopes get lost, their senders repeat them, and asking is only the last resort.
        is_last_resort = not self._overdue and self.neighbours.are_repeating(peers)
        repeat = self.config.timing.repeat * (3 if is_last_resort else 1)
        if not peers:
            self._ask_at = None
        elif moved or self._ask_at is None:
            self._ask_at, self._asks = now + repeat, 0
        elif now >= self._ask_at:
            self.neighbours.ask(peers)
            self._asks += 1
            self._ask_at = now + repeat * min(1 + self._asks / 4, 2)

    def _reconfigure(self, config: AgentConfig, now: float) -> None:
        old = self.config
        if config.revision <= old.revision:
            return
        fixed = ("format", "name", "listen", "operator_key", "frame", "settings")
        if changed := [name for name in fixed if getattr(config, name) != getattr(old, name)]:
            raise BadMessageError(f"changing {changed[0]} needs a restart from the new file")
        if bool(config.air) != bool(old.air):
            raise BadMessageError("changing forwarding.control needs a restart from the new file")
        self._ports.store.save_config(config)
        self._adopt(config, now)
        log.info("now runs revision %d as a %s", config.revision, config.role)

    def _adopt(self, config: AgentConfig, now: float) -> None:
        old = self.config
        self.config = config = config.with_radio(self._ports.own_radio)
        for peer in old.peers.keys() - config.peers.keys():
            self._complaints.pop(peer, None)
        self.neighbours.configure(config, now)
        if config.role != old.role:
            self.role.close()
            self.role = role_for(config)(self.neighbours, self._ports)
        self._configure_role(now)


def _most_bytes(config: AgentConfig) -> int:
    """A small limit, because a megabyte of msgpack can unpack to a Pi's whole memory."""
    if config.format > 1:
        return 512 << 10
    part = config.control or config.transmitter
    return (64 << 10) + (len(part.links) if part else 0) * (256 + 4 * config.frame)
