"""The interface between an agent and its radio. A driver needs nothing else from dfrelay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

__all__ = ["Radio", "Setpoint", "Site", "Transmission"]


@dataclass(frozen=True)
class Site:
    """Where a driver runs. It is the first argument of the driver's constructor."""

    node: str
    receivers: tuple[str, ...]
    """The nodes that this one may send to. Gains to any other are ignored."""
    folder: Path
    """Where relative paths in the driver's options start."""
    clock: Callable[[], float]
    """Monotonic seconds, which are virtual under `dfrelay simulate`."""


@dataclass(frozen=True)
class Transmission:
    """This node's part in one link."""

    stream: str
    relay: str | None
    receiver: str
    """The next hop: the relay for the source of a relayed link, and else the destination."""
    slots: tuple[int, ...]
    average_dbm: float
    """Power averaged over the whole frame. This is what counts against the budget."""
    sending_dbm: float
    """Power while sending, in time slots."""


@dataclass(frozen=True)
class Setpoint:
    """All that the node may send. It replaces the setpoint before it, and is never empty."""

    frame_slots: int
    transmissions: tuple[Transmission, ...]


class Radio(Protocol):
    """A driver, built as `Driver(site, **options)`.

    Options are converted to the types that the constructor's annotations name, and are text where
    it has none. All calls come from one thread, so they may block. If the driver has a `close()`
    method, it is called last.
    """

    def measure(self) -> Mapping[str, float]:
        """The gain in dB to each receiver for which there is a fresh measurement."""

    def apply(self, setpoint: Setpoint) -> None:
        """Send as told, until the next call."""

    def silence(self) -> None:
        """Stop sending."""
