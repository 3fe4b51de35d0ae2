"""How far one oscillator is ahead of another, from exchanges of timestamps as NTP has them.

An exchange gives the offset exactly if its two delays are alike. Contention and queues make them
differ, by no more than they lengthen the round trip. So the quickest exchanges count the most.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

LEAST_EXCHANGES = 16
_MOST_SKEW = 200e-6  # A host's crystal is within 100 ppm.
# An exchange has full weight up to the round trip that this part of them stay under. With a
# smaller part the fit rests on too few, and with a larger one it suffers while the air is busy.
_QUICK_PART = 0.25
_LEAST_JITTER = 10
_STANDARD_ERRORS = 2


class Exchange(NamedTuple):
    at: int
    offset: float
    round_trip: int


class Line(NamedTuple):
    at: int
    value: float
    slope: float

    def __call__(self, time: int) -> float:
        return self.value + self.slope * (time - self.at)


def fit_offset(exchanges: Sequence[Exchange], now: int) -> tuple[Line, Line]:
    """The offset from `now` on, and its error, by weighted least squares."""
    trips = sorted(each.round_trip for each in exchanges)
    quick = trips[int(_QUICK_PART * len(trips))]
    jitter = max(quick - trips[0], _LEAST_JITTER)
    # Relative to the newest, since a float cannot hold the square of a clock's reading exactly.
    base = exchanges[-1].offset
    points = [
        (at - now, offset - base, 1 / (1 + (max(round_trip - quick, 0) / jitter) ** 2))
        for at, offset, round_trip in exchanges
    ]
    weight = sum(w for _, _, w in points)
    middle = sum(w * t for t, _, w in points) / weight
    mean = sum(w * y for _, y, w in points) / weight
    breadth = sum(w * (t - middle) ** 2 for t, _, w in points) or 1.0
    slope = sum(w * (t - middle) * (y - mean) for t, y, w in points) / breadth
    slope = min(max(slope, -_MOST_SKEW), _MOST_SKEW)
    variance = sum(w * (y - mean - slope * (t - middle)) ** 2 for t, y, w in points) / len(points)
    error = _STANDARD_ERRORS * math.sqrt(variance * (1 / weight + middle**2 / breadth))
    slope_error = _STANDARD_ERRORS * math.sqrt(variance / breadth)
    return Line(now, base + mean - slope * middle, slope), Line(now, error, slope_error)
