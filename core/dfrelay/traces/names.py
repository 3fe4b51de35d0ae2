"""From a trace's node ids to names that a scenario accepts."""

import re
import unicodedata
import zlib

from dfrelay.model.entries import is_reserved_name, is_safe_name

_HARDWARE_ADDRESS = re.compile(r"[0-9a-f]{2}([-:][0-9a-f]{2}){5,7}", re.IGNORECASE)
# Data frames write a column of whole numbers that has gaps as 12.0.
_NUMBER = re.compile(r"([0-9]+)(?:[.,]0)?")
_LONGEST_STEM = 48


def plain_id(text: str) -> str:
    """One spelling for each id, but for letter case."""
    text = " ".join(unicodedata.normalize("NFKC", text).split())
    if number := _NUMBER.fullmatch(text):
        return number[1]
    return text.lower().replace(":", "-") if _HARDWARE_ADDRESS.fullmatch(text) else text


def node_name(trace_id: str) -> str:
    """The scenario's name for an id: `n12` for 12. A name that this returns maps to itself.

    It depends on the id alone, so a radio finds its own rows without a table of names.
    """
    name = text = plain_id(trace_id)
    if _NUMBER.fullmatch(text):
        name = f"n{text}"
    if not is_safe_name(name):
        unaccented = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
        name = "-".join(re.findall("[A-Za-z0-9]+", unaccented))
        if not (text.isascii() and 0 < len(name) <= _LONGEST_STEM and not name.isdigit()):
            # What was dropped may be all that tells two ids apart.
            checksum = zlib.crc32(text.casefold().encode(errors="replace"))
            name = f"{name[:_LONGEST_STEM] or 'n'}-{checksum:08x}"
    return f"node-{name[:57]}".rstrip("-.") if is_reserved_name(name) else name
