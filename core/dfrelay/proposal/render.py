"""A scenario as commented YAML, laid out for a person to edit."""

import textwrap
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

import numpy as np
import yaml

from dfrelay.model.entries import AUTO

_COMMENTS = {
    "noise_dbm": "Noise over the whole band.",
    "min_share": "The least share of the band that any link holds.",
    "nodes": "power_dbm is a node's budget, averaged over the frame.",
    "streams": "Replace these with the traffic that you have. Add 'weight: 2' to favour one.",
    "controls": "One control node for each cell, with its share of the band at the start.",
    "exclusive": "The cells of a group interfere, so their shares sum to at most 1.",
    "gains": "Mean RSSI less the transmit power. A pair that is not listed has no signal.",
}
_FORMAT_2_COMMENTS = _COMMENTS | {
    "modem": "The radios' rates and bandwidth. A table of your own may replace the name.",
    "bandwidth_mhz": "With no modem, a link carries Shannon's rate over this band.",
    "margin_db": "Every SNR is planned this much lower, for fading and distant interference.",
    "multi_hop": "Routes may be of any length.",
    "controls": "Cells, and which of them may send together, follow from the gains.",
    "nodes": "peak_dbm is the most power while sending, and power_dbm limits the mean over the "
    "frame.\nA 'user' sends and receives, a 'relay' forwards, and 'both' does either.",
    "streams": _COMMENTS["streams"]
    + "\nmin_mbps is a floor that must be met, and max_mbps is the most that a stream has to send.",
}
_NAMED_SECTIONS = ("nodes", "streams", "controls")
_KEYWORDS = ("role", "driver")


def render(tree: Mapping[str, Any], notes: Iterable[str]) -> str:
    lines = ["# Proposed by `dfrelay import`. Check these notes, and edit freely."]
    for note in notes:
        printable = "".join(letter if letter.isprintable() else "?" for letter in note)
        lines += textwrap.wrap(printable, 100, initial_indent="# - ", subsequent_indent="#   ")
    comments = _COMMENTS if tree["format"] == 1 else _FORMAT_2_COMMENTS
    for key, value in tree.items():
        lines += ["", *(f"# {line}" for line in comments.get(key, "").splitlines())]
        if value == AUTO:
            lines.append(f"{key}: {AUTO}")
        elif key in _NAMED_SECTIONS:
            lines += [f"{key}:", *(f"  {_quoted(n)}: {_inline(v)}" for n, v in value.items())]
        elif isinstance(value, list):
            lines += [f"{key}:", *(f"  - {_inline(item)}" for item in value)]
        else:
            lines.append(f"{key}: {_inline(value)}")
    return "\n".join(lines) + "\n"


def _inline(value: Any) -> str:
    if isinstance(value, dict):
        entries = (f"{k}: {v if k in _KEYWORDS else _inline(v)}" for k, v in value.items())
        return "{" + ", ".join(entries) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_inline, value)) + "]"
    if isinstance(value, str):
        return _quoted(value)
    if isinstance(value, bool):
        return str(value).lower()
    # YAML 1.1 readers take 1e-05 for text.
    return np.format_float_positional(value, trim="-")


@lru_cache(maxsize=4096)
def _quoted(text: str) -> str:
    """Other YAML readers would take a bare `no` or `1e3` for something else than a name."""
    return yaml.safe_dump(text, default_style='"', allow_unicode=True, width=1 << 30).strip()
