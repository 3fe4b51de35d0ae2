"""The one error that is the user's to fix."""

import difflib
import re
from collections.abc import Iterable
from itertools import islice

UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


class InputError(ValueError):
    """Bad input. The message names the file, the entry and the cure."""


def suggest(word: str, known: Iterable[str]) -> str:
    """The cure for a misspelt word: the nearest known one, or else a few to choose from."""
    # Matching is quadratic in the worst case, and a scenario may hold 100,000 names.
    choices = {choice.casefold(): choice for choice in islice(known, 5000)}
    if nearest := difflib.get_close_matches(word.casefold(), choices, n=1):
        return f"did you mean {choices[nearest[0]]!r}?"
    return f"use one of: {some(choices.values())}" if choices else "none is defined, so add it"


def some(names: Iterable[str], most: int = 12) -> str:
    """A list of names that fits in a message."""
    listed = list(names)
    if len(listed) <= most + 1:
        return ", ".join(listed)
    return f"{', '.join(listed[:most])} and {len(listed) - most} more"
