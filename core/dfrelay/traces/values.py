"""The many spellings of a level, a date and a channel."""

import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache

_DASHES = str.maketrans("\N{MINUS SIGN}\N{EN DASH},", "--.")
_LEVEL = re.compile(
    r"'?([-+]?)\s*((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*(?:dbm?)?", re.IGNORECASE
)
_ACCOUNTING_NEGATIVE = re.compile(r"\(([\d.]+)\)|([\d.]+)-")
_DATE = re.compile(r"(\d{4})[-./](\d\d)[-./](\d\d)[-T_ ](\d\d)[:.](\d\d)[:.](\d\d.*)")
_CHANNEL = re.compile(r"\[?\s*(\d{1,9})(?:[.,]0)?\s*\]?")


@lru_cache(maxsize=8192)
def parse_dbm(text: str) -> float | None:
    """No level reaches a thousand, so a comma can only be a decimal comma."""
    text = unicodedata.normalize("NFKC", text).strip().translate(_DASHES)
    if negative := _ACCOUNTING_NEGATIVE.fullmatch(text):
        text = f"-{negative[1] or negative[2]}"
    level = _LEVEL.fullmatch(text)
    return float(level[1] + level[2]) if level else None


@lru_cache(maxsize=256)
def parse_time(text: str) -> float | None:
    """Seconds since 1970, in UTC unless a zone is given. 01/02/2018 is ambiguous, so it is None."""
    if parts := _DATE.fullmatch(text):
        text = "{}-{}-{}T{}:{}:{}".format(*parts.groups())
    if text[4:5] != "-":  # ISO 8601 without dashes would take some plain numbers for dates.
        return None
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


@lru_cache(maxsize=256)
def parse_channels(text: str) -> tuple[range, ...]:
    """The channels that `11`, `11.0`, `[11;12]` or `11-26` covers: none, if it does not say."""
    if single := _CHANNEL.fullmatch(text):
        return (range(int(single[1]), int(single[1]) + 1),)
    spans = re.findall(r"(\d{1,9})(?:\.0)?(?:\s*-\s*(\d{1,9}))?", text)
    return tuple(range(int(first), int(last or first) + 1) for first, last in spans)
