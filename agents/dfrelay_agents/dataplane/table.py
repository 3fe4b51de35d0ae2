"""What an agent tells its forwarder, and what it hears back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from typing import Any, NamedTuple, Protocol

from dfrelay_agents.mac.load import Load

PORT = 7399
EVERYONE = "ff02::1"
SECOND = 1_000_000
AVERAGED_SECONDS = 4

Prefix = IPv4Network | IPv6Network


class Pace(NamedTuple):
    """How long a mode takes over a datagram, from the start of its IPv6 header."""

    per_datagram: float
    per_byte: float

    def duration(self, size: int) -> int:
        return round(self.per_datagram + self.per_byte * size)

    def size_within(self, duration: float) -> int:
        return int((duration - self.per_datagram) / self.per_byte)


class Adjacency(NamedTuple):
    """What it takes to send to one neighbour."""

    name: str
    address: str
    """The link-local one of its radio."""
    life: int
    """Its forwarder draws this at random when it starts."""
    public_key: bytes | None
    pace: Pace
    idle_poll: int | None = 2 * SECOND
    """How often it is polled while no packet goes there. With None, it is not."""


class Acquaintance(NamedTuple):
    """A neighbour that has shown its credential, and that it has the key for it."""

    node: int
    address: str
    life: int
    public_key: bytes | None


class TimeSource(NamedTuple):
    reference: int | None = None
    """The node whose time the mesh keeps."""
    leader: int | None = None
    """The neighbour on the way there."""


class Letter(NamedTuple):
    """A message between agents, on its way to or from the air."""

    node: int
    """The host at its other end."""
    desks: int
    """Which agent of the one host has sent it, and which of the other is to get it."""
    data: bytes
    is_direct: bool
    """It is between neighbours, and no other node passes it on."""


class Greeting(NamedTuple):
    """A datagram that is not sealed, by which nodes find each other."""

    address: str
    """The link-local one of the other end, or EVERYONE."""
    data: bytes


Parcel = Letter | Greeting


class PlannedRoute(NamedTuple):
    """This node's part in one route of the plan."""

    stream: str
    next_hop: int | None = None


class Owed(NamedTuple):
    """The bytes of one stream's packets that this node is to send in a frame, over all routes."""

    floor: float = 0.0
    promise: float = 0.0


class OwnStream(NamedTuple):
    """A stream that starts at this node."""

    destination: int
    port: int | None
    shares: Mapping[int, float]
    """The labels that its packets get, in these proportions."""


@dataclass(frozen=True)
class Table:
    frame: int = SECOND
    window: tuple[tuple[int, int], ...] = ()
    """The runs in which it may send, less their guard times, from the start of the frame."""
    lease_ends: int = 0
    stretch: float = 1.0
    """Datagrams take this many times their airtime, since other nodes' sparse ones cut in."""
    most: float = 1.0
    """The part of the frame that its power budget allows."""
    keeps_slots: bool = True
    """False while the clock is not synchronised. The window is then spread over the whole frame."""
    neighbours: Mapping[int, Adjacency] = field(default_factory=dict)
    next_hops: Mapping[int, int] = field(default_factory=dict)
    """For each node that can be reached."""
    spare_hops: Mapping[int, int] = field(default_factory=dict)
    """For those that have another way, which packets take at once if the next hop falls silent."""
    prefixes: Mapping[Prefix, tuple[int, ...]] = field(default_factory=dict)
    """The nodes that each is behind, the nearest first."""
    routes: Mapping[int, PlannedRoute] = field(default_factory=dict)
    """By label."""
    owed: Mapping[str, Owed] = field(default_factory=dict)
    """By stream, so that a packet keeps its priority while its stream changes routes."""
    streams: Mapping[str, OwnStream] = field(default_factory=dict)
    partners: frozenset[int] | None = None
    """With `streams_only`, the only nodes with which this one's host may exchange packets."""
    letter_hops: Mapping[int, int] = field(default_factory=dict)
    """Like `next_hops`, but also through nodes that relay no packets."""
    time_source: TimeSource = field(default_factory=TimeSource)

    @property
    def slots(self) -> object:
        """A change in this counts as followed only once the air is clear of what went before."""
        return self.window


class Tally(NamedTuple):
    """One stream's packets at one node."""

    payload: float = 0
    arrived: float = 0
    """Bytes and packets, at its destination."""
    lost: float = 0
    waited: float = 0
    """Seconds, added up over its packets."""
    offered: float = 0
    """Bytes of payload, at its source."""
    dropped: float = 0
    """Packets that have waited too long in this node's queues."""


class Condition(NamedTuple):
    """What a forwarder finds. Its agent hears of any change at once."""

    unanswered: frozenset[str] = frozenset()
    """The neighbours that have stopped answering."""
    unheard: frozenset[str] = frozenset()
    """Those of them from which nothing at all arrives."""
    lossy: frozenset[str] = frozenset()
    """The neighbours too many of whose datagrams go missing."""
    largest: tuple[tuple[str, int], ...] = ()
    """The largest datagram that reaches each neighbour, where that is less than the MTU."""
    load: Load = Load()
    clock_error: int | None = None
    """While it keeps the mesh's own time, by how many microseconds that may be off."""


class Status(NamedTuple):
    serial: int = 0
    """Of the newest table beyond whose slots nothing is on the air any more."""
    tallies: Mapping[str, Tally] = {}
    """For each second, over the last AVERAGED_SECONDS."""
    condition: Condition = Condition()
    discarded: Mapping[str, int] = {}
    """How many packets and datagrams it has discarded since it started, by cause."""
    fault: str | None = None
    losses: Mapping[str, float] = {}
    """The part of each neighbour's datagrams that has lately gone missing."""


class ForwarderPort(Protocol):
    """A forwarder as its role sees it. No call blocks or raises."""

    address: str | None
    """The radio's link-local address, while the forwarder runs."""
    mac: str | None
    life: int
    status: Status
    failure: str | None
    """Why it does not run."""

    @property
    def problems(self) -> list[str]:
        """What is wrong with its host, although it runs."""

    @property
    def caught_up(self) -> bool:
        """Whether nothing is on the air outside the slots of the last table."""

    def command(self, table: Any) -> None:
        """It takes the kind of table that suits its format of datagrams."""

    def close(self) -> None: ...
