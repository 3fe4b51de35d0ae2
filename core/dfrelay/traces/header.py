"""Finding where a trace's table starts, and which column is which."""

import csv
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from dfrelay.errors import InputError, listed
from dfrelay.traces.values import parse_dbm

MAX_PREAMBLE = 100

_DELIMITERS = ",;\t|"
_REQUIRED = ("sender", "receiver", "rssi")
# In order of preference, as `_word` spells them.
_SPELLINGS = {
    "sender": ("src", "sender", "source", "from", "transmitter", "tx"),
    "receiver": ("dst", "receiver", "destination", "dest", "to", "rx"),
    "rssi": ("meanrssi", "rssi", "avgrssi", "rssimean", "rssiavg", "rss", "signal"),
    "time": ("datetime", "timestamp", "time", "date"),
    "channel": ("channel", "channels"),
}


@dataclass(frozen=True)
class Header:
    lines: int
    """How many lines come before the first row."""
    delimiter: str
    columns: dict[str, int]
    """The place of the sender, receiver and rssi, and of the time and channel if there are any."""
    titles: tuple[str, ...]
    """Empty for a bare table of sender, receiver and RSSI."""
    power_dbm: float | None
    """The `txpower` of a K7 file's JSON line."""


def find_header(start: list[str], path: Path) -> Header:
    """Look through the first lines of the file at `path`."""
    power = next((_stated_power(line) for line in start if line.lstrip().startswith("{")), None)
    nearest: tuple[int, list[str], dict[str, int]] = 0, [], {}
    for index, delimiter, fields in _readings(start):
        words = [_word(field) for field in fields]
        columns = _columns(words)
        if all(role in columns for role in _REQUIRED):
            for place in columns.values():
                if words.count(words[place]) > 1:
                    raise InputError(
                        f"{path}: line {index + 1} has two columns called {fields[place]!r}; "
                        "remove or rename one"
                    )
            return Header(index + 1, delimiter, columns, tuple(fields), power)
        if len(columns) > len(nearest[2]) and len(fields) > 1:
            nearest = index, fields, columns

    # Only the first wide line may start a bare table: a header above it could give another order.
    wide = [(index, mark, fields) for index, mark, fields in _readings(start) if len(fields) >= 3]
    for index, delimiter, fields in wide:
        if index == wide[0][0] and len(fields) == 3 and (parse_dbm(fields[2]) or 0) < 0:
            return Header(index, delimiter, {r: i for i, r in enumerate(_REQUIRED)}, (), power)

    index, fields, columns = nearest
    if missing := [role for role in _REQUIRED if columns and role not in columns]:
        raise InputError(
            f"{path}: line {index + 1} has no column for the {' or the '.join(missing)} among "
            f"{listed(repr(each[:30]) for each in fields)}; "
            "name the columns sender, receiver and rssi"
        )
    raise InputError(
        f"{path}: has no header in its first {MAX_PREAMBLE} lines; "
        "start the table with a line such as sender,receiver,rssi"
    )


def _readings(lines: list[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each line's fields under each delimiter, less the empty ones that pad it on the right."""
    for index, line in enumerate(lines):
        if line.lstrip().startswith("{"):
            continue
        for delimiter in _DELIMITERS:
            row = csv.reader(
                [line[: csv.field_size_limit()]], delimiter=delimiter, skipinitialspace=True
            )
            fields = [field.strip() for field in next(row, [])]
            while fields and not fields[-1]:
                fields.pop()
            yield index, delimiter, fields


def _word(title: str) -> str:
    """A title without its case, punctuation and unit: `Mean RSSI (dBm)` is `meanrssi`."""
    letters = re.sub(r"[\W_]", "", re.sub(r"[(\[].*", "", title[:100].casefold()))
    return re.sub(r"(dbm?|id|node|mac)$", "", letters)


def _columns(words: list[str]) -> dict[str, int]:
    found = {role: [s for s in spellings if s in words] for role, spellings in _SPELLINGS.items()}
    return {role: words.index(spellings[0]) for role, spellings in found.items() if spellings}


def _stated_power(line: str) -> float | None:
    try:
        return parse_dbm(str(json.loads(line).get("txpower")))
    except (ValueError, RecursionError):
        return None
