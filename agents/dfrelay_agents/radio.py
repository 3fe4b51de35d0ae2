"""The interface between an agent and its radio. A driver needs nothing else from dfrelay."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

__all__ = ["Radio", "Reply", "Sent", "Setpoint", "Site", "Transmission"]

MAX_SIGNAL_AGE = 1.5
"""Seconds, for `listen()`. An idle 802.11s node sends a beacon every 1.024."""


@dataclass(frozen=True)
class Site:
    """Where a driver runs. It is the first argument of the driver's constructor."""

    node: str
    receivers: tuple[str, ...]
    """The nodes that this one may send to. Gains to any other are ignored."""
    folder: Path
    """Where relative paths in the driver's options start."""
    clock: Callable[[], float]
    """Monotonic seconds. They are virtual for the `trace` driver under `dfrelay simulate`."""
    steady_dbm: float | None = None
    """In a mesh, the most that the node may send at all the time: the lower of its peak and its
    budget. None in any other network."""
    macs: Mapping[str, str] = field(default_factory=dict, hash=False)
    """With `forwarding.control: air`, the hardware address of each neighbour that it has met. The
    driver is opened again when this or `receivers` grows."""


@dataclass(frozen=True)
class Transmission:
    """This node's part in one link."""

    stream: str
    relay: str | None
    receiver: str
    """The relay for the sender of a relayed link, and else the link's far end."""
    slots: tuple[int, ...]
    average_dbm: float
    """Power averaged over the whole frame. This is what counts against the budget."""
    sending_dbm: float
    """Power while sending, in time slots."""
    next_hop: str | None = None
    """In a mesh, the node at the far end of the link, which takes the packets on or keeps them."""
    mode_mbps: float | None = None
    """The modem's mode, by its rate. None with Shannon's rate."""
    routes: tuple[tuple[int, float], ...] = ()
    """In a mesh, the label of each route whose packets go here, and its rate in bit/s/Hz."""
    phy_mbps: float | None = None
    """Where packets are forwarded, the mode's raw rate: 18 for Wi-Fi's mode that delivers 14.06."""


@dataclass(frozen=True)
class Reply:
    """What the node needs to answer a neighbour that sends it packets, in that one's slots."""

    receiver: str
    sending_dbm: float
    mode_mbps: float
    phy_mbps: float | None


@dataclass(frozen=True)
class Setpoint:
    """All that the node may send. It replaces the setpoint before it, and is never empty."""

    frame_slots: int
    transmissions: tuple[Transmission, ...]
    replies: tuple[Reply, ...] = ()
    """Only where packets are forwarded. A node that has these may have no transmissions."""
    most_dbm: float | None = None
    """Where packets are forwarded, the most that one power for all of its slots may be."""
    free_mbps: tuple[float, ...] = ()
    """For a driver with `sent()`: the raw rates from which the radio's own rate control may choose,
    in place of the links' modes."""


@dataclass(frozen=True)
class Sent:
    """What a radio has sent to one neighbour, counted from any moment."""

    frames: int
    bytes: int
    retries: int
    """The attempts beyond each frame's first."""
    phy_mbps: float
    """The raw rate of the last frame's first attempt."""


class Radio(Protocol):
    """A driver, built as `Driver(site, **options)`.

    Options are converted to the types that the constructor's annotations name, and are text where
    it has none. All calls come from one thread, so they may block. If the driver has a `close()`
    method, it is called last.

    In a mesh, a driver may have two more methods, so that gains can be measured while powers
    change. `listen()` follows each `measure()`, and returns the power in dBm at which each
    neighbour has arrived in the last 1.5 s. `sending_dbm()` returns the power that this radio sends
    at, in the signal that neighbours listen to, or None if it is not known.

    Where packets are forwarded, a radio with rate control of its own may have `sent()`. It follows
    each `listen()`, and returns a `Sent` for each neighbour. The plan then learns what the links
    really carry.
    """

    def measure(self) -> Mapping[str, float]:
        """The gain in dB to each receiver for which there is a fresh measurement."""

    def apply(self, setpoint: Setpoint) -> None:
        """Send as told, until the next call."""

    def silence(self) -> None:
        """Stop sending."""
