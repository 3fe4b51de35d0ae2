"""Sets of slots as bit masks: bit i stands for slot i of the frame."""

import re
from collections.abc import Iterable
from functools import reduce
from operator import or_

Mask = int
Ranges = list[tuple[int, int]]


def whole(frame: int) -> Mask:
    return (1 << frame) - 1


def union(masks: Iterable[Mask]) -> Mask:
    return reduce(or_, masks, 0)


def first(mask: Mask, count: int) -> Mask:
    """The lowest `count` slots of `mask`, or all of them if it has no more."""
    low, high = 0, mask.bit_length() if count > 0 else 0
    while low < high:
        middle = (low + high) // 2
        if (mask & whole(middle)).bit_count() < count:
            low = middle + 1
        else:
            high = middle
    return mask & whole(low)


def to_ranges(mask: Mask) -> Ranges:
    """Runs of slots as (first, one past the last)."""
    return [run.span() for run in re.finditer("1+", f"{mask:b}"[::-1])]


def from_ranges(ranges: Iterable[tuple[int, int]]) -> Mask:
    return union(whole(stop) & ~whole(start) for start, stop in ranges)


def numbers(mask: Mask) -> tuple[int, ...]:
    return tuple(slot for start, stop in to_ranges(mask) for slot in range(start, stop))
