"""What is left of a modem's rates once real packets are forwarded in slots.

docs/forwarding.md adds these costs up. Rates then count the payload of TCP and UDP.
"""

from typing import NamedTuple

from dfrelay.model.entries import Forwarding, Modem
from dfrelay.model.modems import Airtime, airtimes

DATAGRAM_HEADERS = 40 + 8 + 11
"""Bytes of IPv6, UDP and our own, at the start of each datagram on the air."""
PIECE_HEADER = 10
"""Before each packet in a datagram, and before the rest of one that an earlier datagram began."""
SMALLEST_REPLY = 160
"""A link's receiver may always send a datagram of this many bytes back, once in each frame."""
# A promise holds for UDP packets with at least this payload, and so for TCP's larger ones.
PAYLOAD_PART = 1400 / (1400 + 8 + 20 + PIECE_HEADER)
# For TCP's acknowledgements, repeated frames and late wake-ups, and to work off a backlog.
_RESERVE = 0.02


class CarryingMode(NamedTuple):
    """One of a modem's modes, as it carries packets."""

    airtime: Airtime
    mbps: float
    """Of payload, while it has the band."""
    guard: float
    """The part of the frame that each run of slots loses to its guard time, to the receiver's
    reply and to a last datagram that is not full."""


def carrying_modes(modem: Modem, forwarding: Forwarding) -> dict[float, CarryingMode]:
    """By the rate that each has in the modem's table."""
    modes, headers = {}, DATAGRAM_HEADERS + PIECE_HEADER
    for listed, airtime in airtimes([mode.mbps for mode in modem.rates]).items():
        mbps = 8 * (forwarding.mtu - headers) / airtime.microseconds(forwarding.mtu)
        lost = airtime.microseconds(SMALLEST_REPLY) + airtime.microseconds(headers)
        guard = (forwarding.guard_ms + lost / 1000) / forwarding.frame_ms
        modes[listed] = CarryingMode(airtime, mbps * PAYLOAD_PART * (1 - _RESERVE), guard)
    return modes
