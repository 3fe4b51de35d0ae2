"""An agent's file: its own links, its neighbours and its key, and nothing else of the network."""

from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, Field, IPvAnyNetwork, field_serializer, model_validator

from dfrelay.files.document import read_document, to_yaml
from dfrelay.files.schema import Model, validate
from dfrelay.files.text import write_atomically
from dfrelay.model.entries import MAX_SLOTS, Decibels, Forwarding, InterfaceName, Modem, RadioChoice
from dfrelay.model.link import Link, LinkKey, from_db
from dfrelay.model.mesh import NO_PEAK
from dfrelay.model.rates import RateModel, rate_model_of
from dfrelay.released import stored_forwarding, unwritten_while
from dfrelay.settings import Settings

RoleName = Literal["source", "relay", "node", "control", "coordinator", "retired", "deputy"]
Share = Annotated[float, Field(ge=0, le=1 + 1e-9)]
SlotNumber = Annotated[int, Field(ge=0, le=MAX_SLOTS)]
SlotRanges = list[tuple[SlotNumber, SlotNumber]]
Address = Annotated[str, Field(pattern=r"^(tcp://\S+:\d{1,5}|ipc://.+|air://)$")]
ON_AIR = "air://"
"""The address of an agent that has no socket of its own that others could reach."""
Key = Annotated[str, Field(pattern=r"^[0-9a-zA-Z.\-:+=^!/*?&<>()\[\]{}@%$#]{40}$")]
Hex = Annotated[str, Field(pattern=r"^([0-9a-f]{2})*$")]


class Timing(Model):
    """Seconds. One number scales every timer, so that they cannot be set against each other."""

    heartbeat: Annotated[float, Field(ge=0.05, le=3600)] = 1.0
    patience: Annotated[float, Field(ge=0)] = 8.0
    """How long a starting agent waits for neighbours that it has never heard."""

    @classmethod
    def with_heartbeat(cls, heartbeat: float) -> "Timing":
        choices = {"heartbeat": heartbeat, "patience": cls().patience * max(heartbeat, 1)}
        return validate(cls, choices, "options")

    @property
    def repeat(self) -> float:
        """When to ask again for a message that is due."""
        return self.heartbeat / 10

    @property
    def deadline(self) -> float:
        """When to go on without it."""
        return self.heartbeat

    @property
    def silence(self) -> float:
        """When to count a neighbour as gone."""
        return self.heartbeat * 3

    @property
    def lease(self) -> float:
        """How long a transmitter may go on sending without word from its control node."""
        return self.heartbeat * 5

    @property
    def tick(self) -> float:
        """The least time between two rounds of a mesh."""
        return self.heartbeat / 100

    @property
    def replan(self) -> float:
        """The least time between two slot plans."""
        return self.heartbeat / 4


class Peer(Model):
    role: RoleName
    address: Address
    key: Key | None


class LinkEnds(Model):
    """A link as its transmitters know it. Its gains reach them in each offer."""

    stream: str
    relay: str | None
    source: str
    destination: str
    control: str

    @property
    def key(self) -> LinkKey:
        return LinkKey(self.stream, self.relay)

    def next_hop(self, sender: str) -> str:
        return self.relay if self.relay and self.relay != sender else self.destination

    def receivers(self, sender: str) -> set[str]:
        return {self.next_hop(sender), self.destination}


class TransmitterPart(Model):
    power_dbm: Decibels
    peak_ratio: Annotated[float, Field(gt=0)]
    noise_dbm: Decibels
    radio: RadioChoice | None
    links: list[LinkEnds]


class Transceiver(Model):
    """A node of a mesh, as it and its neighbours know it."""

    power_dbm: Decibels | None
    peak_dbm: Decibels | None
    relays: bool
    gains: dict[str, float | None]
    """In dB, to the neighbours that it may send to. None where the scenario has no gain."""
    mac: str | None = unwritten_while(None)
    """Of its radio. No file has this, but a neighbour that is met on the air tells it."""

    @property
    def peak_mw(self) -> float:
        return NO_PEAK if self.peak_dbm is None else from_db(self.peak_dbm)

    @property
    def per_mw(self) -> float:
        """The part of its budget that one mean mW takes: 0 if it has none."""
        return 0.0 if self.power_dbm is None else from_db(-self.power_dbm)


class StreamPart(Model):
    source: str
    destination: str
    control: str | None
    relays: list[str] | None
    """Those among the node and its neighbours. None stands for every relay."""
    weight: float
    floor: float
    demand: float | None
    """Both in bit/s/Hz."""


class FarEnd(Model):
    address: IPv4Address
    port: int | None


class Tunnel(Model):
    """Where a node's packets enter and leave the mesh."""

    interface: InterfaceName
    """The radio's."""
    address: IPv4Address
    far_ends: dict[str, FarEnd]
    """Of each stream that starts or ends here."""
    subnets: tuple[IPvAnyNetwork, ...] = unwritten_while(())
    """The prefixes that are reached through this node."""


class NodePart(Transceiver):
    noise_dbm: Decibels
    margin_db: float
    bandwidth_mhz: float | None
    modem: Modem | None
    multi_hop: bool
    min_share: Share
    weight_scale: Annotated[float, Field(gt=0)]
    """The power of ten above the sum of all weights, which tells a high price from a low one."""
    radio: RadioChoice | None
    control: str | None
    """The cell of its links, for streams that name none."""
    sharing: list[str]
    """Control nodes that use this radio, and may hold the same slots as another that does."""
    neighbours: dict[str, Transceiver]
    streams: dict[str, StreamPart]
    """Those that end here, and those that it may relay if they name their relays or their cell."""
    forwarding: Annotated[Forwarding | None, BeforeValidator(stored_forwarding)] = unwritten_while(
        None
    )
    tunnel: Tunnel | None = unwritten_while(None)
    """None where agents only plan for `forwarding`, as they do when they share one host."""

    @property
    def rate_model(self) -> RateModel:
        return rate_model_of(self.modem, self.bandwidth_mhz, self.forwarding)

    @property
    def has_windows(self) -> bool:
        return self.forwarding is not None and self.forwarding.has_windows

    def cell_of(self, stream: str) -> str | None:
        known = self.streams.get(stream)
        return (known and known.control) or self.control


class ControlPart(Model):
    min_share: Share
    share: Share
    slots: SlotRanges
    """With fixed shares, this and `share` are what the node holds. Otherwise both are empty."""
    tenure: str
    """A stored grant counts only under the tenure in which it was given."""
    links: list[Link]
    shared: list[str] = unwritten_while([])
    """In a mesh, the nodes whose radios it must reserve, as it is `sharing` them."""
    has_windows: bool = unwritten_while(False)
    """Its nodes forward packets in windows, which follow their load."""

    @field_serializer("links")
    def _with_field_names(self, links: list[Link]) -> list[dict[str, Any]]:
        return [link._asdict() for link in links]


class CoordinatorPart(Model):
    starting_shares: dict[str, Share]
    groups: list[list[str]]
    shared_radios: list[list[str]] = unwritten_while([])
    """Cells that share no group, but use one radio or interfere, and so must take turns."""
    has_guards: bool = unwritten_while(False)
    """Each run of slots pays for a guard time, so a cell's slots should lie together."""


class Revocations(Model):
    """The keys that the operator has withdrawn. The list only grows, so the longer is the newer."""

    keys: tuple[Key, ...] = ()
    signature: Hex = ""


class AirPart(Model):
    """What an agent needs where the mesh carries its own control plane."""

    datagram_us: Annotated[float, Field(ge=0)]
    byte_us: Annotated[float, Field(ge=0)]
    """The airtime of a letter is about the first of these, and the second for each byte."""
    authority: Hex | None = None
    """The key that checks the operator's signatures."""
    credential: Hex | None = None
    """The operator's signature on this node's name, address and key."""
    revocations: Revocations = Revocations()
    control: ControlPart | None = None
    coordinator: CoordinatorPart | None = None
    """What its cell's control node and the coordinator are told, if they come to run here."""

    def seconds_for(self, size: int) -> float:
        return (self.datagram_us + self.byte_us * size) / 1e6


class AgentConfig(Model):
    newest_format: ClassVar[int] = 2

    format: int = 1
    """Also the protocol that the agent speaks."""
    name: str
    role: RoleName
    revision: int
    listen: Address
    secret_key: Key | None = Field(repr=False)
    operator_key: Key | None
    frame: Annotated[int, Field(ge=1, le=MAX_SLOTS)]
    settings: Settings
    timing: Timing
    peers: dict[str, Peer]
    transmitter: TransmitterPart | None = None
    control: ControlPart | None = None
    coordinator: CoordinatorPart | None = None
    node: NodePart | None = unwritten_while(None)
    air: AirPart | None = unwritten_while(None)
    """With this, a node's `peers` is empty: it finds them on the air."""

    @property
    def radio(self) -> RadioChoice | None:
        part = self.transmitter or self.node
        return part.radio if part else None

    def with_radio(self, choice: RadioChoice | None) -> "AgentConfig":
        """With this radio, if it can have one and has none."""
        name, part = ("node", self.node) if self.node else ("transmitter", self.transmitter)
        if choice is None or part is None or part.radio:
            return self
        return self.model_copy(update={name: part.model_copy(update={"radio": choice})})

    @property
    def receivers(self) -> set[str]:
        """The nodes to which its radio's gains matter."""
        if self.transmitter:
            return {name for link in self.transmitter.links for name in link.receivers(self.name)}
        return set(self.node.neighbours if self.node else ())

    @property
    def macs(self) -> dict[str, str]:
        neighbours = self.node.neighbours if self.node else {}
        return {name: each.mac for name, each in neighbours.items() if each.mac}

    @property
    def own_streams(self) -> list[str]:
        """In a mesh, those that start at this node."""
        streams = self.node.streams if self.node else {}
        return [name for name, stream in streams.items() if stream.source == self.name]

    def peers_in(self, role: RoleName) -> list[str]:
        return [name for name, peer in self.peers.items() if peer.role == role]

    @model_validator(mode="after")
    def _is_complete(self) -> "AgentConfig":
        if self.role in (("node",), ("source", "relay"))[self.format - 1]:
            raise ValueError(f"format {self.format} has no {self.role}; write the bundle again")
        part = {"source": "transmitter", "relay": "transmitter"}.get(self.role, self.role)
        if part != "retired" and getattr(self, part) is None:
            raise ValueError(f"a {self.role} needs a '{part}' entry; write the bundle again")
        named = {link.control for link in self.transmitter.links} if self.transmitter else set()
        for link in self.control.links if self.control else ():
            named.update(link.transmitters)
        named.update([*self.node.neighbours, *self.node.sharing] if self.node else ())
        named.update(self.control.shared if self.control else ())
        if self.air and self.node:
            _check_air(self.air, self.node, is_secure=bool(self.secret_key))
        elif strangers := named - self.peers.keys():
            raise ValueError(f"peers lacks {min(strangers)}; write the bundle again")
        keys = [self.operator_key, *(peer.key for peer in self.peers.values())]
        if self.secret_key and None in keys:
            raise ValueError("a public key is missing; write the bundle again")
        return self


def _check_air(air: AirPart, node: NodePart, *, is_secure: bool) -> None:
    needed = [node.tunnel, node.control, node.has_windows, air.control]
    if not all([*needed, *([air.authority, air.credential] if is_secure else [])]):
        raise ValueError("air: is not complete; write the bundle again")


def raw_key(key: str | None) -> bytes | None:
    """The 32 bytes of a key that a file holds in Z85."""
    from zmq.utils import z85

    return z85.decode(key) if key else None


def read_config(path: Path) -> AgentConfig:
    return validate(AgentConfig, read_document(path), path)


def write_config(path: Path, config: AgentConfig) -> None:
    heading = "# Written by dfrelay. To change it, edit the scenario and run `dfrelay apply`.\n"
    write_atomically(path, heading + to_yaml(config.model_dump(mode="json")), private=True)
