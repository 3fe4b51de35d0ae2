"""The coordinator's account of one control node: the most that it can be holding."""

from enum import Enum, auto
from typing import Generic, TypeVar

from dfrelay.plan import slots
from dfrelay.plan.slots import Mask
from dfrelay_agents.wire.messages import MAX_COUNT, Grant, Held

H = TypeVar("H", bound=Held)


class GrantState(Enum):
    """A demand that quotes our last grant leads to CONFIRMED, and a grant from there to PENDING."""

    UNKNOWN = auto()
    CONFIRMED = auto()
    PENDING = auto()


class Account(Generic[H]):
    """Reservations rise when a grant is sent, and fall only when the latest is confirmed.

    None stands for unknown: a new coordinator knows nothing until the control node has answered it.
    """

    def __init__(self) -> None:
        self.share: float | None = None
        self.slots: Mask | None = None
        self.demand: H | None = None
        self.state = GrantState.UNKNOWN
        self._serial = 0

    @property
    def confirmed(self) -> bool:
        return self.state is GrantState.CONFIRMED

    def hear(self, demand: H | None, incarnation: int) -> None:
        if demand is None or demand is self.demand or demand.heard[0] != incarnation:
            return
        # A node that left the scenario and came back may remember grants of ours.
        if self.state is GrantState.UNKNOWN:
            self._serial = max(self._serial, demand.heard[1])
        if demand.heard[1] == self._serial:
            self.state, self.demand, self.share = GrantState.CONFIRMED, demand, demand.share
            held = slots.from_ranges(demand.slots)
            if not demand.draining:
                self.slots = held
            elif self.slots is not None:
                self.slots |= held

    def grant(self, share: float, mask: Mask) -> Grant:
        assert self.demand and self.share is not None
        self._serial = min(self._serial + 1, MAX_COUNT)
        self.state, self.share = GrantState.PENDING, max(self.share, share)
        if self.slots is not None:
            self.slots |= mask
        ranges = slots.to_ranges(mask)
        return Grant(serial=self._serial, token=self.demand.token, share=share, slots=ranges)
