"""All that an agent keeps about one peer."""

from collections import deque
from dataclasses import dataclass, field

from dfrelay_agents import released
from dfrelay_agents.transport.delivery import Delivery
from dfrelay_agents.wire import deltas
from dfrelay_agents.wire.messages import Body

_INCARNATIONS_REMEMBERED = 16  # No peer restarts this often while one envelope is under way.


@dataclass(slots=True)
class PeerState:
    known_since: float
    incarnation: int | None = None
    heard_at: float | None = None
    inbox: dict[type[Body], Body] = field(default_factory=dict)
    sequences: dict[str, int] = field(default_factory=dict)
    """By kind, the envelope that brought the newest message."""
    newest_sequence: int = 0
    replaced: deque[int] = field(default_factory=lambda: deque(maxlen=_INCARNATIONS_REMEMBERED))
    outbox: dict[type[Body], Body] = field(default_factory=dict)
    delivery: Delivery = field(default_factory=Delivery)
    understands: frozenset[str] = released.KINDS
    sent: deltas.Transcript = field(default_factory=deltas.Transcript)
    received: deltas.Transcript = field(default_factory=deltas.Transcript)
    has_been_sent_all: bool = False
    is_out_of_step: bool = False
    """Its last delta was written on a transcript that we do not have."""
    wants_confirmation: bool = False
    ask_again_at: float = 0.0

    @property
    def sendable(self) -> dict[type[Body], Body]:
        return {kind: body for kind, body in self.outbox.items() if body.kind in self.understands}

    @property
    def takes_deltas(self) -> bool:
        return deltas.KIND in self.understands

    def restart(self, incarnation: int) -> None:
        if self.incarnation is not None:
            self.replaced.append(self.incarnation)
        self.incarnation, self.inbox, self.sequences, self.newest_sequence = incarnation, {}, {}, 0
        self.understands, self.received = released.KINDS, deltas.Transcript()
        self.delivery.restart()


def is_only_renewed(known: Body | None, body: Body) -> bool:
    if known is None or (field := body.renewed_field) is None:
        return False
    return known.__dict__ | {field: None} == body.__dict__ | {field: None}


def is_same(known: Body | None, body: Body) -> bool:
    """Much quicker than the models' own `==`, and most envelopes are repeats."""
    return known is body or (known is not None and known.__dict__ == body.__dict__)
