"""What `iw dev DEV station dump` prints, for a saved survey and for the `iw` driver alike."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

MAX_INACTIVE_MS = 10_000
"""`iw` repeats a station's last signal long after the station has gone."""
SIGNALS = ("signal avg:", "signal:")
"""The fields that hold an RSSI, with the steadier one first."""

# A damaged heading must also end the station before it, which would otherwise get its fields.
_HEADING = re.compile(
    r"\s*Station\b\s*((?:[0-9a-f]{2}:){5}[0-9a-f]{2}\b)?(?:\s*\(on (\S+)\))?", re.IGNORECASE
)


@dataclass(frozen=True)
class Station:
    line: int
    address: str
    """In lower case, and empty if the heading is damaged."""
    interface: str
    fields: str

    def rssi_dbm(self, names: tuple[str, ...] = SIGNALS) -> float | None:
        """From the first of the named fields that holds a measurement."""
        levels = (parse_field(name, "dBm", self.fields) for name in names)
        # A driver that does not measure prints 0, a positive value or nothing.
        return next((level for level in levels if level is not None and level < 0), None)

    @property
    def inactive_ms(self) -> float:
        return parse_field("inactive time:", "ms", self.fields) or 0


def parse_stations(lines: Iterable[str]) -> Iterator[Station]:
    heading: tuple[int, str, str] | None = None
    fields: list[str] = []
    for number, line in enumerate(lines, 1):
        if found := _HEADING.match(line):
            if heading:
                yield Station(*heading, "\n".join(fields))
            heading, fields = (number, (found[1] or "").lower(), found[2] or ""), []
        else:
            fields.append(line.rstrip())
    if heading:
        yield Station(*heading, "\n".join(fields))


def parse_field(name: str, unit: str, text: str) -> float | None:
    """The number on the line that starts with `name`, before any [values for each antenna]."""
    pattern = rf"^[ \t]*{name}[ \t]*(-?\d+(?:\.\d+)?)[ \t]*(?:\[.*\][ \t]*)?{unit}"
    found = re.search(pattern, text, re.MULTILINE)
    return float(found[1]) if found else None
