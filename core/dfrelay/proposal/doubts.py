"""The nodes of a trace that may not be real, or may be there twice."""

import re
from collections.abc import Iterator
from statistics import median

from dfrelay.errors import listed
from dfrelay.proposal.survey import SiteSurvey
from dfrelay.traces.reader import Trace
from dfrelay.traces.values import is_date

_MAY_BE_BROADCAST = re.compile(r"n255|(0x)?ff|[\d.]+\.255", re.IGNORECASE)
_NOT_A_NAME = re.compile(
    r"(grand-)?total|sum|mean|average|avg|median|min(imum)?|max(imum)?|std(ev)?|count|all|others?"
    r"|unknown|undefined|null|nil|true|false|error|rssi|snr|noise",
    re.IGNORECASE,
)
# Beside nodes with this many rows, a node with a single one is likely a garbled line.
_MANY_ROWS = 10


def doubts(trace: Trace, survey: SiteSurvey) -> Iterator[str]:
    """Each of them stays a node, since only the user can tell."""
    senders, receivers = ({hop[end] for hop in survey.gains_db} for end in (0, 1))
    for name in survey.nodes:
        if name not in senders and _MAY_BE_BROADCAST.fullmatch(name):
            yield _assumed([name], "and not a broadcast address")
    if words := [name for name in survey.nodes if _NOT_A_NAME.fullmatch(name)]:
        yield _assumed(words, "and not a summary or a placeholder")
    # Any large number could be a Unix time, and is far more often an id.
    times = {name: None for i, name in trace.names.items() if not i.isdecimal() and is_date(i)}
    if times:
        yield _assumed(list(times), "and not a time")
    rare = [name for name in survey.nodes if survey.rows[name] == 1]
    if rare and median([rows for rows in survey.rows.values() if rows > 1] or [1]) >= _MANY_ROWS:
        yield _assumed(rare, "though in only one row")
    silent = [name for name in survey.nodes if name not in senders]
    if silent and len(receivers) > 1 and (trace.reading.file_names or not senders & receivers):
        yield (
            f"no node hears {listed(silent)}; a node that has one id as a receiver and another as "
            "a sender is counted twice, so use the same id for both, in the files' names too"
        )


def _assumed(names: list[str], doubt: str) -> str:
    verb = "is a node" if len(names) == 1 else "are nodes"
    return f"assumed that {listed(names)} {verb}, {doubt} (set --ignore {names[0]})"
