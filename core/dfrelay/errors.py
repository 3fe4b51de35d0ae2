"""The one error that is the user's to fix."""

import difflib
import re
from collections.abc import Collection, Iterable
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
    return f"use one of: {listed(choices.values())}" if choices else "none is defined, so add it"


def check_known(entry: str, name: str, known: Collection[str], kind: str) -> None:
    if name not in known:
        raise InputError(f"{entry}: there is no {kind} {name!r}; {suggest(name, known)}")


def listed(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, cut short if there are many."""
    names = list(names)
    if len(names) <= most + 1:
        return ", ".join(names)
    return f"{', '.join(names[:most])} and {len(names) - most} more"
