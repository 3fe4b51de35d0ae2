"""Measured gains, smoothed and forgotten when they grow old."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from dfrelay.model.entries import RadioChoice

# A smaller change is not worth waking the network for.
_DEADBAND_DB = 0.05


class _Track(NamedTuple):
    smoothed: float
    announced: float
    measured_at: float


class GainTracker:
    def __init__(self) -> None:
        self._tracks: dict[str, _Track] = {}

    def update(
        self, measured: Mapping[str, float], radio: RadioChoice, now: float
    ) -> dict[str, float]:
        """Take the newest measurements in dB, and return the gains that stand."""
        tracks = {n: t for n, t in self._tracks.items() if now < t.measured_at + radio.expiry}
        for name, db in measured.items():
            before = tracks.get(name, _Track(db, db, now))
            kept = math.exp((before.measured_at - now) / radio.smoothing) if radio.smoothing else 0
            smoothed = db + kept * (before.smoothed - db)
            moved = abs(smoothed - before.announced) > _DEADBAND_DB
            tracks[name] = _Track(smoothed, smoothed if moved else before.announced, now)
        self._tracks = tracks
        return {name: track.announced for name, track in tracks.items()}
