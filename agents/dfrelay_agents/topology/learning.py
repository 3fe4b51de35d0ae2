"""What each link really carries, as an offset in dB to the SNR that the modem's table goes by.

The adapter's own rate control tries the modes, and the agent reads its result. The offset moves by
no more than it takes to agree with that, as in the outer-loop link adaptation of cellular radios.
Everything else treats it as a gain, so the optimiser and its proof need nothing new.
"""

import math
import statistics
from collections import deque
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from dfrelay.model.link import to_db
from dfrelay.model.modems import Airtime
from dfrelay.model.rates import ModeTable
from dfrelay_agents.radio import Sent
from dfrelay_agents.topology.ceiling import Batch, ModeCeiling

_FRAMES_IN_A_SAMPLE = 30
_LEAST_MEAN_PART = 1 / 4  # Of the MTU. Short frames get through in modes that long ones do not.
# The median of some samples ignores those that caught the rate control in a trial of another mode.
_LEAST_SAMPLES, _SAMPLES_FOR_PACE = 3, 9
_PACE_DEADBAND = 0.03
_FRESH_SECONDS = 3.0
# Each new offset sets the whole mesh optimising, so a steady link is judged by ever more samples.
_FIRST_SAMPLES, _MOST_SAMPLES = 12, 96
_STEADY_DB = 2.0  # Once its SNR has moved further, what a link carried before says nothing.
_DOUBTED_SECONDS = 60.0  # Routes avoid a link that did badly, so it must be given another chance.
# A mode is planned once frames take at most the first of these times its airtime, and until they
# take the second. With one figure, a link at the edge would move the routes to and fro.
_TO_GAIN_MODE, _TO_KEEP_MODE = 1.05, 1.2
_JUST_BELOW_DB = 0.01


class Attempts(NamedTuple):
    """How a radio gets a frame across."""

    phy_mbps: float
    per_frame: float
    airtime: Airtime
    """Of all the attempts together."""


@dataclass(slots=True)
class _LinkHistory:
    counted: Sent
    sampled_at: float = -math.inf
    latest: deque[Attempts] = field(default_factory=lambda: deque(maxlen=_SAMPLES_FOR_PACE))
    unjudged: list[float] = field(default_factory=list)
    """The microseconds of a full datagram, in each sample since the offset was last set."""
    samples_due: int = _FIRST_SAMPLES
    snr_db: float | None = None
    """At which those were taken."""


class LinkLearning:
    def __init__(self, modem: ModeTable, mtu: int) -> None:
        self._modem, self._mtu = modem, mtu
        self.attempts: Mapping[str, Attempts] = {}
        """On the links that have lately carried bulk traffic."""
        self.own_db: dict[str, float] = {}
        """The offsets that links have learnt from their own frames."""
        self._airtimes = [mode.airtime for mode in modem.modes if mode.airtime]
        self._ceiling = ModeCeiling(self._airtimes, mtu)
        self._histories: dict[str, _LinkHistory] = {}
        self._sent: Mapping[str, Sent] = {}

    def free_mbps(self, *, in_any_case: bool = False) -> tuple[float, ...]:
        """The modes that are left to the radio. There are none unless it says what it has sent."""
        return self._ceiling.allowed_mbps if self._sent or in_any_case else ()

    def take(self, sent: Mapping[str, Sent], now: float) -> bool:
        """True if the offsets are to be worked out again."""
        if sent is self._sent:
            return False
        self._sent, attempts, has_news = sent, {}, False
        batches = (self._batch(name, counters, now) for name, counters in sent.items())
        self._ceiling.advance([each for each in batches if each], now)
        for name, history in self._histories.items():
            if now > history.sampled_at + _FRESH_SECONDS:
                history.latest.clear()
            if len(history.latest) >= _LEAST_SAMPLES:
                usual = sorted(history.latest, key=self._microseconds)[len(history.latest) // 2]
                attempts[name] = self._steadied(usual, self.attempts.get(name, usual))
            if self.own_db.get(name, 0) < 0 and now > history.sampled_at + _DOUBTED_SECONDS:
                del self.own_db[name]
                has_news = True
            has_news |= len(history.unjudged) >= history.samples_due
        self.attempts = attempts
        return has_news

    def update_offsets(
        self,
        snrs_db: Mapping[str, float],
        reverse_db: Mapping[str, float],
        fade_margins_db: Mapping[str, float],
        margin_db: float,
    ) -> dict[str, float]:
        """The offsets in dB of links with these SNRs, from which `margin_db` is gone.

        A link that has learnt nothing takes the offset of its way back, from `reverse_db`. Failing
        that, it takes the usual one, but gains no more than its margin. A table may be far too
        cautious about fast modes alone, and would then lure routes onto long, weak links.
        """
        # The table alone says whether there is a link. An offset only chooses its mode.
        snrs_db = {name: db for name, db in snrs_db.items() if db >= to_db(self._modem.least_snr)}
        for name in self._histories:
            self._judge(name, snrs_db.get(name))
        known = {**reverse_db, **self.own_db}
        usual = min(statistics.median_low(known.values()), margin_db) if known else None
        offsets, slowest_db = {}, to_db(self._modem.modes[0].snr)
        for name, snr_db in snrs_db.items():
            unlearnt = -fade_margins_db.get(name, 0.0) if usual is None else usual
            if offset := known.get(name, unlearnt):
                offsets[name] = max(offset, slowest_db - snr_db)
        return offsets

    def _judge(self, name: str, snr_db: float | None) -> None:
        """Move the offset as little as gives the link the mode that it has carried."""
        history = self._histories[name]
        history.snr_db = snr_db if history.snr_db is None else history.snr_db
        if snr_db is None or abs(snr_db - (history.snr_db or 0.0)) > _STEADY_DB:
            history.unjudged, history.samples_due, history.snr_db = [], _FIRST_SAMPLES, snr_db
            return
        if len(history.unjudged) < history.samples_due:
            return
        microseconds, offset = statistics.median(history.unjudged), self.own_db.get(name, 0.0)
        history.unjudged, history.samples_due = [], min(2 * history.samples_due, _MOST_SAMPLES)
        for mode, airtime in zip(self._modem.modes, self._airtimes, strict=True):
            slowness, edge_db = microseconds / airtime.microseconds(self._mtu), to_db(mode.snr)
            if slowness <= _TO_GAIN_MODE:
                offset = max(offset, edge_db - snr_db)
            elif slowness > _TO_KEEP_MODE:
                offset = min(offset, edge_db - snr_db - _JUST_BELOW_DB)
        self.own_db[name] = offset

    def _batch(self, name: str, sent: Sent, now: float) -> Batch | None:
        """The frames since the last batch, once they are enough for a sample."""
        history = self._histories.setdefault(name, _LinkHistory(sent))
        before = history.counted
        frames, retries = sent.frames - before.frames, sent.retries - before.retries
        if 0 <= frames < _FRAMES_IN_A_SAMPLE and retries >= 0:
            return None
        history.counted, size = sent, sent.bytes - before.bytes
        # Counters start again when a station is forgotten, and they wrap.
        if min(frames, retries) < 0 or size < frames * _LEAST_MEAN_PART * self._mtu:
            return None
        nearest = min(self._airtimes, key=lambda airtime: abs(airtime.phy_mbps - sent.phy_mbps))
        per_frame = 1 + retries / frames
        airtime = Airtime(sent.phy_mbps / per_frame, nearest.overhead_us * per_frame)
        history.latest.append(attempts := Attempts(sent.phy_mbps, per_frame, airtime))
        history.unjudged.append(microseconds := self._microseconds(attempts))
        history.sampled_at = now
        return Batch(name, frames, sent.phy_mbps, microseconds)

    def _microseconds(self, attempts: Attempts) -> float:
        return attempts.airtime.microseconds(self._mtu)

    def _steadied(self, new: Attempts, old: Attempts) -> Attempts:
        change = self._microseconds(new) / self._microseconds(old) - 1
        return new if abs(change) > _PACE_DEADBAND or new.phy_mbps != old.phy_mbps else old
