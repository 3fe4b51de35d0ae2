"""Which column is which, by their titles and the user's options."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache

from dfrelay.traces.reading import ENDS, QUANTITIES, Reading
from dfrelay.traces.values import parse_dbm

Columns = dict[str, int]
"""The place of each role that has a column."""

# In order of preference, as `word` spells them.
_SPELLINGS = {
    "sender": "src sender source from transmitter tx neighbor neighbour neighbors neighbours "
    "node1 nodea",
    "receiver": "dst receiver destination dest to rx target recv gateway gw node2 nodeb",
    "rssi": "meanrssi rssi avgrssi rssimean rssiavg rss signal averagerssi medianrssi rssivalue "
    "signalstrength signallevel rxpower receivedpower prx rxrssi",
    "gain": "gain pathgain channelgain linkgain",
    "loss": "pathloss loss pl attenuation",
    "snr": "snr rxsnr meansnr avgsnr snravg lorasnr lsnr signaltonoise signaltonoiseratio",
    "power": "txpower transmitpower transmissionpower txpwr ptx txp",
    "time": "datetime timestamp time ts unixtime epoch receivedat t "
    "datetimeiso datetimeutc timestampiso timestamputc timeiso timeutc isodatetime isotimestamp "
    "isotime utcdatetime utctimestamp utctime localtime unixtimestamp",
    "date": "date dateiso dateutc isodate utcdate",
    "channel": "channel channels",
}
# These name a node, but not which end it is. That follows only if the other end is sure.
_NODES = "device deveui beacon tag bssid mac address addr node"
_QUALITIES = "lqi lq nlq tq linkquality quality etx pdr prr"
_ID_ENDINGS = ("id", "eui", "mac", "addr", "address", "node", "src", "dst")
_SUFFIX = re.compile(r"(?<=.)(dbm?|id|node|mac)$")
_UNIT = re.compile(r"[\W_](dbm|db|mw|w|s|sec|seconds|ms|millis|us|μs|ns|%)[)\]]?$")
_LEVELS_IN_DBM = {"tx": "txpower", "power": "txpower", "rx": "rxpower"}


def find_columns(titles: Sequence[str], reading: Reading) -> Columns:
    """What the user named, and then what the other titles say. Some may be missing."""
    columns = {
        role: places[0]
        for role, title in reading.columns.items()
        if role not in reading.given_ends and (places := named(title, titles))
    }
    settled = {*reading.columns, *reading.given_ends}

    def find(role: str, spellings: str) -> None:
        if role in settled or role in columns:
            return
        level = titles[columns[quantity]] if (quantity := quantity_of(columns)) else ""
        for place in spelt(spellings.split(), titles):
            if place not in columns.values() and not _misleads(titles[place], role, level):
                columns[role] = place
                return

    for role in QUANTITIES:
        if quantity_of(columns) is None:
            find(role, _SPELLINGS.get(role, ""))
    for role in (*ENDS, "power", "time", "date", "channel"):
        find(role, _SPELLINGS[role])
    if "receiver" in columns or reading.receiver:
        find("sender", _NODES)
    elif reading.sender or ("sender" in columns and "neighb" in titles[columns["sender"]].lower()):
        find("receiver", "node")
    if "date" in columns and "time" not in columns:
        columns["time"] = columns.pop("date")
    return columns


def missing_roles(columns: Columns, reading: Reading) -> list[str]:
    ends = [end for end in ENDS if end not in columns and end not in reading.given_ends]
    return ends + ["rssi"] * (quantity_of(columns) is None)


def is_header(titles: Sequence[str], reading: Reading) -> bool:
    """Columns that were given by number fit any line, so they do not make it a header."""
    columns = find_columns(titles, reading)
    return (
        not missing_roles(columns, reading)
        and any(not reading.columns.get(role, "").isdecimal() for role in columns)
        and all(parse_dbm(titles[place]) is None for place in columns.values())
    )


def quantity_of(columns: Iterable[str]) -> str | None:
    return next((role for role in columns if role in QUANTITIES), None)


def role_of(title: str) -> str | None:
    return next((role for role, each in _SPELLINGS.items() if spelt(each.split(), [title])), None)


def quality_among(titles: Sequence[str]) -> str | None:
    """The title of a column that rates the links, which no formula turns into a level."""
    return next((titles[place] for place in spelt(_QUALITIES.split(), titles)), None)


def named(title: str, titles: Sequence[str]) -> list[int]:
    """The places that the user may mean by a title, or by a number from 1."""
    if title.isdecimal():
        return [int(title) - 1] if 0 < int(title) <= len(titles) else []
    exact = [place for place, each in enumerate(titles) if each.casefold() == title.casefold()]
    return exact or spelt([word(title)], titles) if title else []


def spelt(spellings: Sequence[str], titles: Sequence[str]) -> list[int]:
    """The places of the titles with these spellings, best first. JSON's `a.b` also counts as b."""
    whole = list(map(word, titles))
    last = [word(title.rpartition(".")[2]) for title in titles]
    return [
        place
        for words in (whole, last)
        for spelling in spellings
        if spelling and spelling in words
        for place, each in enumerate(words)
        if each == spelling
    ]


@lru_cache(maxsize=4096)
def word(title: str) -> str:
    """A title without its case, punctuation and unit: `Mean RSSI (dBm)` is `meanrssi`."""
    stem = _UNIT.sub("", re.sub(r"[(\[].*", "", title[:100].casefold()))
    letters = _SUFFIX.sub("", re.sub(r"[\W_]", "", stem))
    return _LEVELS_IN_DBM.get(letters, letters) if unit(title) in ("dbm", "mw") else letters


def unit(title: str) -> str:
    found = _UNIT.search(title[-100:].casefold())
    return found[1] if found else ""


def _misleads(title: str, role: str, level_title: str) -> bool:
    """A loss may be one of packets, and JSON's `location.source` is not the sender."""
    parent, dot, last = title.rpartition(".")
    if role == "loss":
        return word(last) in ("loss", "pl") and "db" not in title.casefold()
    is_elsewhere = bool(dot) and not level_title.startswith(parent + dot)
    return role in ENDS and is_elsewhere and not last.casefold().endswith(_ID_ENDINGS)
