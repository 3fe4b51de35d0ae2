"""Where each agent's peers are, as its host's map of the mesh shows them."""

from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from dfrelay.model.entries import COORDINATOR
from dfrelay_agents.air.seats import Seats
from dfrelay_agents.files.config import RoleName
from dfrelay_agents.topology.messages import Advert


class Desk(IntEnum):
    """Which of a host's agents a letter is from or for."""

    NODE = 0
    CONTROL = 1
    COORDINATOR = 2
    DEPUTY = 3
    OPERATOR = 4


class Contact(NamedTuple):
    role: RoleName
    host: str | None
    """None while it is not to be talked to."""


Contacts = dict[str, Contact]
DESKS_PER_HOST = 16
_DESKS: Mapping[RoleName, Desk] = {
    "node": Desk.NODE,
    "control": Desk.CONTROL,
    "coordinator": Desk.COORDINATOR,
    "deputy": Desk.DEPUTY,
}


def desks(sender: Desk, recipient: Desk) -> int:
    return DESKS_PER_HOST * sender + recipient


def deputy_at(host: str) -> str:
    return f"@{host}"


class Directory:
    def __init__(self, adverts: Mapping[str, Advert], seats: Seats) -> None:
        """A seat's agent takes no part until its claim has settled."""
        self._adverts = adverts
        self.agents: Contacts = {name: Contact("node", name) for name in adverts}
        cells = {advert.duties.cell for advert in adverts.values()}
        for seat in (*sorted(filter(None, cells)), COORDINATOR):
            host = seats.holders[seat] if seat in seats.settled else None
            self.agents[seat] = Contact("coordinator" if seat == COORDINATOR else "control", host)
        for name, advert in adverts.items():
            if advert.duties.is_watched:
                self.agents[deputy_at(name)] = Contact("deputy", name)
        self._at = {(each.host, _DESKS[each.role]): name for name, each in self.agents.items()}
        self._hosts = {advert.node: name for name, advert in adverts.items()}

    def sender(self, node: int, desk: int) -> str | None:
        """None for one that holds no seat as this host sees it, whatever it may think itself."""
        return self._at.get((self._hosts.get(node, ""), desk))  # type: ignore[arg-type]

    def address_of(self, name: str) -> tuple[int, Desk] | None:
        contact = self.agents.get(name)
        if contact is None or contact.host is None:
            return None
        return self._adverts[contact.host].node, _DESKS[contact.role]

    def contacts_of(self, name: str) -> Contacts:
        """An agent's peers, apart from a node's neighbours, which it meets itself."""
        role, _ = self.agents[name]

        def is_peer(other: str, contact: Contact) -> bool:
            roles = {role, contact.role}
            if roles == {"node", "control"}:
                node, cell = (name, other) if role == "node" else (other, name)
                return self._adverts[node].duties.cell == cell
            return roles == {"control", "coordinator"} or (len(roles) > 1 and "deputy" in roles)

        return {other: each for other, each in self.agents.items() if is_peer(other, each)}
