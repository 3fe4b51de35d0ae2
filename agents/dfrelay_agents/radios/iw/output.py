"""Reading what `iw` prints."""

import re

MAX_INACTIVE_MS = 10_000
"""`iw` repeats a station's last signal long after the station has gone."""

_STATION = re.compile(r"^Station ([0-9a-f:]{17})", re.MULTILINE | re.IGNORECASE)
_CHANNEL = re.compile(r"^\tchannel \d+ \((\d+)", re.MULTILINE)


def parse_signals(
    dump: str,
    lines: tuple[str, ...] = ("signal avg:", "signal:"),
    max_inactive_ms: float = MAX_INACTIVE_MS,
) -> dict[str, float]:
    """The RSSI in dBm of each station in `iw dev DEV station dump` that has a fresh one.

    It is from the first of the `lines` that holds a measurement.
    """
    signals = {}
    _, *parts = _STATION.split(dump)
    for mac, block in zip(parts[::2], parts[1::2], strict=True):
        levels = (_field(name, "dBm", block) for name in lines)
        # A driver that does not measure prints 0, a positive value or nothing.
        measured = [level for level in levels if level is not None and level < 0]
        if measured and (_field("inactive time:", "ms", block) or 0) <= max_inactive_ms:
            signals[mac.lower()] = measured[0]
    return signals


def parse_power(info: str) -> float | None:
    """The dBm in `iw dev DEV info`."""
    return _field("txpower", "dBm", info)


def parse_known_power(info: str) -> float | None:
    dbm = parse_power(info)
    # An interface that has never been up reads 0 dBm, whatever it will send at.
    return None if dbm == 0 and parse_mhz(info) is None else dbm


def parse_mhz(info: str) -> int | None:
    """The channel's frequency, if the interface has joined a network."""
    found = _CHANNEL.search(info)
    return int(found[1]) if found else None


def _field(name: str, unit: str, text: str) -> float | None:
    """The number on the line that starts with `name`, before any [values for each antenna]."""
    pattern = rf"^[ \t]*{name}[ \t]*(-?\d+(?:\.\d+)?)[ \t]*(?:\[.*\][ \t]*)?{unit}"
    found = re.search(pattern, text, re.MULTILINE)
    return float(found[1]) if found else None
