"""One pass over a trace, which yields its measurements and counts the rows that hold none."""

import csv
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from dfrelay.errors import InputError
from dfrelay.traces.header import MAX_PREAMBLE, find_header
from dfrelay.traces.lines import read_lines
from dfrelay.traces.names import node_name, plain_id
from dfrelay.traces.values import parse_channels, parse_dbm, parse_time

DEFAULT_POWER_DBM = 0.0
"""What the tool that records K7 traces sends at, unless told otherwise."""
MIN_RSSI_DBM = -200


class Sample(NamedTuple):
    """One row. Nodes go by their names in a scenario."""

    sender: str
    receiver: str
    rssi_dbm: float
    time: float | None
    """Seconds since 1970, if the row has a date that can be read."""
    channels: tuple[range, ...]
    """Empty if the row does not say."""


class _UnusableError(Exception):
    """A row to skip. The message completes "3 rows ..."."""


class Trace:
    """Iterate over it once. Its memory grows with the number of nodes, and not of rows."""

    def __init__(self, path: Path) -> None:
        self.path = path
        lines = read_lines(path)
        start = list(islice(lines, MAX_PREAMBLE))
        if not any(line.strip() for line in start):
            raise InputError(f"{path}: is empty; give a K7 trace, or a CSV of sender,receiver,rssi")
        self.header = find_header(start, path)
        self.used = 0
        self.skipped: Counter[str] = Counter()
        self.names: dict[str, str] = {}
        """The name of each id so far, as the trace spells it."""
        self._lines = chain(start[self.header.lines :], lines)
        self._width = len(self.header.titles) or len(self.header.columns)
        # A column that the trace lacks is read from an empty cell that is added to each row.
        roles = "sender", "receiver", "rssi", "time", "channel"
        self._pick = itemgetter(*(self.header.columns.get(role, -1) for role in roles))
        self._line_number = self.header.lines + 1
        self._line_is_whole = True
        self._first_skipped: dict[str, int] = {}
        self._first_ids: dict[str, str] = {}

    def __iter__(self) -> Iterator[Sample]:
        rows = csv.reader(
            self._watched_lines(),
            delimiter=self.header.delimiter,
            skipinitialspace=True,
            strict=True,  # An open quote would otherwise swallow the rest of the file in silence.
        )
        try:
            for row in rows:
                if sample := self._take(row):
                    yield sample
                self._line_number = self.header.lines + rows.line_num + 1
        except csv.Error:
            raise self._error("has a misplaced or unclosed quote; correct it") from None
        if not self.used:
            causes = "".join(f"; {cause}" for cause in self.describe_skipped())
            raise InputError(
                f"{self.path}: has no usable row{causes}; "
                "each needs a sender, another node as receiver, and an RSSI in dBm such as -70.5"
            )

    def describe_skipped(self) -> list[str]:
        return [
            f"skipped {count:,} {'row' if count == 1 else 'rows'} {cause} "
            f"({'line' if count == 1 else 'first on line'} {self._first_skipped[cause]})"
            for cause, count in self.skipped.most_common()
        ]

    def _watched_lines(self) -> Iterator[str]:
        for line in self._lines:
            self._line_is_whole = line.endswith("\n")
            yield line

    def _take(self, row: list[str]) -> Sample | None:
        try:
            sample = self._sample(row if len(row) == self._width else self._fitted(row))
        except _UnusableError as cause:
            if "".join(row).strip():
                self.skipped[str(cause)] += 1
                self._first_skipped.setdefault(str(cause), self._line_number)
            return None
        self.used += 1
        return sample

    def _fitted(self, row: list[str]) -> list[str]:
        if "".join(row[self._width :]).strip():
            raise _UnusableError("with more cells than there are columns")
        # Spreadsheets may leave out empty cells, but a log that stops at -7 may have meant -75.
        if not self._line_is_whole and len(row) <= self.header.columns["rssi"] + 1:
            raise _UnusableError("cut short")
        return row + [""] * (self._width - len(row))

    def _sample(self, row: list[str]) -> Sample:
        sender, receiver, level, time, channels = map(str.strip, self._pick([*row, ""]))
        if not (sender and receiver and level):
            missing = "RSSI" if sender and receiver else "receiver" if sender else "sender"
            raise _UnusableError(f"with no {missing}")
        rssi = parse_dbm(level)
        if rssi is None:
            raise _UnusableError("whose RSSI is not a number")
        if not MIN_RSSI_DBM <= rssi < 0:
            raise _UnusableError(f"whose RSSI is not between {MIN_RSSI_DBM} and 0 dBm")
        sender, receiver = self._name(sender), self._name(receiver)
        if sender == receiver:
            raise _UnusableError("from a node to itself")
        return Sample(sender, receiver, rssi, parse_time(time), parse_channels(channels))

    def _name(self, trace_id: str) -> str:
        """Ids that differ only in letter case are one node, named after the first of them."""
        if trace_id not in self.names:
            if "\N{REPLACEMENT CHARACTER}" in trace_id:
                raise self._error("is not Unicode text; save the file as UTF-8")
            name = node_name(trace_id)
            first = self._first_ids.setdefault(name.lower(), trace_id)
            if plain_id(first).casefold() != plain_id(trace_id).casefold():
                raise self._error(
                    f"has the node {trace_id[:70]!r}, which would share the name {name} with "
                    f"{first[:70]!r}; spell them alike if they are one node, or else rename one"
                )
            self.names[trace_id] = node_name(first)
        return self.names[trace_id]

    def _error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: line {self._line_number} {problem}")
