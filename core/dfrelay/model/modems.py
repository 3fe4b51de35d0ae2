"""Modems by name. docs/mesh.md gives their tables, and what they assume.

A mode's rate is what it carries of full-size packets, after preambles, headers, acknowledgements
and the mean wait for a free channel.
"""

import math
import re
from typing import Any

from dfrelay.errors import suggest

# The 802.11 standard derives its sensitivities from this noise figure, and 5 dB of other losses.
_NOISE_FIGURE_DB = 10
_WIFI_PACKET_BYTES = 1500


def _noise_dbm(mhz: float) -> int:
    return round(-174 + 10 * math.log10(mhz * 1e6) + _NOISE_FIGURE_DB)


def _wifi(
    sensitivities: dict[float, int], preamble: int, overhead_bytes: int, idle: int
) -> dict[str, Any]:
    """From each raw rate's sensitivity in dBm. Times are in µs."""

    def symbols(size: int, mbps: float) -> int:
        """Whole OFDM symbols of 4 µs, with 16 service bits and 6 tail bits."""
        return 4 * math.ceil((22 + 8 * size) / (4 * mbps))

    rates = []
    for raw, dbm in sensitivities.items():
        data = preamble + symbols(_WIFI_PACKET_BYTES + overhead_bytes, raw)
        # After a short interframe space, at the fastest mandatory rate that is no faster.
        acknowledgement = 16 + 20 + symbols(14, max(r for r in (6, 12, 24) if r <= raw))
        backoff = 7.5 * 9
        mbps = 8 * _WIFI_PACKET_BYTES / (idle + backoff + data + acknowledgement)
        rates.append({"snr_db": dbm - _noise_dbm(20), "mbps": round(mbps, 2)})
    return {"bandwidth_mhz": 20, "noise_dbm": _noise_dbm(20), "rates": rates}


def _ieee_802_15_4() -> dict[str, Any]:
    """O-QPSK at 2.4 GHz. Times are in symbols of 16 µs, of which a byte takes two."""
    backoff, assessment, turnaround, spacing = 3.5 * 20, 8, 12, 40
    data, acknowledgement = 2 * (6 + 127), turnaround + 2 * 11
    symbols = backoff + assessment + turnaround + data + acknowledgement + spacing
    # Its bit error formula loses under 1% of full frames at 1 dB. We allow Wi-Fi's 5 dB on top.
    mode = {"snr_db": 6, "mbps": round(8 * (127 - 11) / (16 * symbols), 3)}
    return {"bandwidth_mhz": 2, "noise_dbm": _noise_dbm(2), "rates": [mode]}


_OFDM = {6: -82, 9: -81, 12: -79, 18: -77, 24: -74, 36: -70, 48: -66, 54.0: -65}
_HT = {6.5: -82, 13: -79, 19.5: -77, 26: -74, 39: -70, 52: -66, 58.5: -65, 65: -64}
MODEMS = {
    # With short slots, 802.11g's shorter spaces and its signal extension add up to those of a.
    **dict.fromkeys(("802.11a", "802.11g", "802.11a/g"), _wifi(_OFDM, 20, 36, idle=34)),
    "802.11n": _wifi(_HT, 36, 38, idle=43),
    "802.15.4": _ieee_802_15_4(),
}


def standard_name(text: str) -> str:
    """The key of MODEMS for any usual spelling, such as `IEEE 802.11G`. Raises ValueError."""

    def plain(name: str) -> str:
        return re.sub(r"ieee|[\W_]", "", name.casefold())

    for name in MODEMS:
        if plain(name) == plain(text):
            return name
    raise ValueError(f"there is no modem {text[:40]!r}; {suggest(text[:40], MODEMS)}")
