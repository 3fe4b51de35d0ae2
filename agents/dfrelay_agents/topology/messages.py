"""What neighbours tell each other about the link between them, and about the nodes beyond."""

from ipaddress import ip_network
from typing import Annotated, Literal

from pydantic import AfterValidator, Field

from dfrelay.released import unwritten_while
from dfrelay_agents.wire.messages import Body, Count, Message

ReportedDb = Annotated[float, Field(ge=-2000, le=2000, strict=True)]


class Hearing(Body):
    kind: Literal["hearing"] = "hearing"
    usable: bool
    """The sender hears the recipient, and its radio works."""
    sending_dbm: ReportedDb | None
    heard_db: ReportedDb | None
    """The gain from the recipient, as the sender measures it."""
    onward: dict[str, ReportedDb]
    """The sender's own gains, where they differ from the scenario's: all of a cooperating relay's
    or, where packets are forwarded, the one to the recipient, as it is planned with."""
    offset_db: ReportedDb | None = unwritten_while(None)
    """What the sender has learnt of its link to the recipient."""


class Duties(Message):
    """What a node does for the others, where the mesh carries its own control plane."""

    cell: str | None = None
    claims: tuple[str, ...] = ()
    """The seats that it holds, or has begun to take over."""
    settled: tuple[str, ...] = ()
    """Those of them that it has held for a lease's term."""
    declines: tuple[str, ...] = ()
    """The seats whose agent does not run on its host."""
    is_watched: bool = False
    """An observer is connected to it."""


class Advert(Message):
    """What one node tells the whole mesh: a link-state advertisement."""

    serial: Count
    incarnation: Count
    node: Annotated[int, Field(ge=0, lt=2**32, strict=True)]
    """Its IPv4 address in the mesh, as a number."""
    relays: bool
    links: dict[str, Count]
    """The microseconds that a full datagram takes to each neighbour."""
    subnets: tuple[Annotated[str, AfterValidator(lambda text: str(ip_network(text)))], ...] = ()
    duties: Duties = unwritten_while(Duties())

    @property
    def rank(self) -> tuple[int, int]:
        """Of two adverts of one node, that with the higher rank is the newer."""
        return self.serial, self.incarnation


class Adverts(Body):
    """The newest advert of every node that the sender can reach."""

    is_in_every_heartbeat = False

    kind: Literal["adverts"] = "adverts"
    nodes: dict[str, Advert]
