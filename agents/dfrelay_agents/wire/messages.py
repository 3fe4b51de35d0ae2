"""The envelope, what every message has in common, and the two that operators exchange with agents.

A message is the sender's present state, never a change to it: the newest of each kind wins, and a
lost or repeated one does no harm. Each room defines its own kinds in its `messages.py`.
"""

from collections.abc import Iterable
from typing import Annotated, Any, ClassVar, Literal, NamedTuple

from pydantic import BaseModel, ConfigDict, Field

from dfrelay.model.network import MAX_PRICE
from dfrelay.released import unwritten_while
from dfrelay_agents.files.config import RoleName

MAX_COUNT = 2**53 - 1
_MOST_BODIES = 64  # An envelope has one of each kind at most, so more are only a flood.

Count = Annotated[int, Field(ge=0, le=MAX_COUNT, strict=True)]
Amount = Annotated[float, Field(ge=0, le=MAX_PRICE, strict=True)]


class BadMessageError(Exception):
    """The sender's fault. The message is counted and dropped."""


class Message(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


class Body(Message):
    """A message that travels on its own. A new field needs a default, as older senders omit it."""

    kind: str
    is_awaited: ClassVar[bool] = False
    """Whether a round waits for it. On a very lossy channel such a message is sent twice."""
    is_in_every_heartbeat: ClassVar[bool] = True
    """If not, most heartbeats leave it out, and a peer that misses it has to ask."""
    renewed_field: ClassVar[str | None] = None
    """A field that changes all the time. Alone, a change in it waits for the next heartbeat."""

    def slot_runs(self) -> Iterable[tuple[int, int]]:
        """The runs of slots that it names. A receiver refuses any that lie beyond its frame."""
        return ()


class Echo(NamedTuple):
    """What lets two neighbours count lost envelopes, and confirm those that arrive."""

    number: Count
    """This envelope's place among those to its recipient."""
    confirmed: Count
    """The number of the recipient's envelope that this one confirms, or else 0."""
    wants_confirmation: bool


class Envelope(NamedTuple):
    incarnation: Count
    sequence: Count
    ask: bool
    """Asks the recipient to send all of its messages again now."""
    bodies: Annotated[list[Any], Field(max_length=_MOST_BODIES)]
    round: Count = 0
    """The sender's, in protocol 2."""
    echo: Echo | None = None
    understands: frozenset[str] | None = None
    """The kinds that the sender takes from this recipient, beyond those that all releases know."""


class Report(Body):
    """Any agent to observers. Each optimiser derives its own, with the variables that it proves."""

    kind: Literal["report"] = "report"
    role: RoleName
    revision: Count
    round: Count
    dropped: Count
    skipped: Count = 0
    """How many messages and fields it has passed over, because a later release defines them."""
    discarded: dict[str, Count] = {}
    """From a node that forwards: how many packets and datagrams it has discarded, by cause."""
    problems: list[str]
    silent_peers: dict[str, Amount]
    plan_is_due: bool = False
    radio_fault: bool = False
    """From a transmitter: its radio cannot send what its leases say."""
    measuring: bool = False
    """From a transmitter: its radio has just started, and first gains are still expected."""
    clock_error_us: Count | None = unwritten_while(None)
    """From a node that keeps the mesh's own time: by how much that may be off."""
    host: str | None = unwritten_while(None)
    """From a control node or the coordinator on the air: the node that runs it."""
    revoked: Count = unwritten_while(0)
    """From a node on the air: how many keys it knows to be revoked."""

    @property
    def is_draining(self) -> bool:
        """From a control node: slots that it has taken back may still be on the air."""
        return False


class Configure(Body):
    """Operator to agent: its new file, without the secret key."""

    kind: Literal["configure"] = "configure"
    config: dict[str, Any]
