"""What the control plane on the air adds to the wire. docs/air.md gives the rules."""

from typing import Literal

from dfrelay_agents.control.mesh.messages import MeshReport
from dfrelay_agents.files.config import Revocations
from dfrelay_agents.wire.messages import Body

DOOR_TOPIC = "@door"
"""A node answers a subscription to this with an empty envelope, and with nothing on the air."""


class Revoked(Body):
    """Operator to any node, and node to node: the longest list that the sender knows."""

    kind: Literal["revocations"] = "revocations"
    revocations: Revocations


class Dispatch(Body):
    """Operator to any node: an envelope with `configure`, for another node."""

    kind: Literal["dispatch"] = "dispatch"
    recipient: str
    envelope: bytes
    signature: bytes


class Relayed(Body):
    """A node to its observers: the latest report of an agent that it can reach."""

    kind: Literal["relayed"] = "relayed"
    agent: str
    report: MeshReport
