"""A node's own links, from who hears whom and how well."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dfrelay.model.entries import Modem, RadioChoice
from dfrelay.model.link import LinkId, from_db, in_range, to_db
from dfrelay.model.rates import ModeTable, RateModel, Shannon
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.radios.listening import StatedPower
from dfrelay_agents.radios.watch import RadioWatch
from dfrelay_agents.topology.failures import FailureMeter
from dfrelay_agents.topology.learning import Attempts, LinkLearning
from dfrelay_agents.topology.messages import Hearing
from dfrelay_agents.transport.neighbourhood import Neighbourhood

LOST_DB = -1000.0
# A smaller change of power does not make a neighbour's signal stale. An RSSI is no finer than this,
# and a power that follows a jittering gain would never count as steady.
_SMALL_STEP_DB = 1.0
# How long a new link is given to be routed over, raise its power, and be measured at that power.
_TRIAL_SECONDS = 10.0
_FADE_MARGIN_PER_SCATTER = 2.0  # With Rician fading, one frame in ten or so arrives weaker.


class Reach(NamedTuple):
    """What it takes to be heard by each peer."""

    rate_model: RateModel
    snr_of_1_mw: Mapping[str, float]
    """At each peer that the node may send to, less the margin."""

    def needed_mw(self, receiver: str, mode: float) -> float:
        """For the mode of these bit/s/Hz to arrive. 0 with no modem, or no gain that is known."""
        modem, snr = self.rate_model, self.snr_of_1_mw.get(receiver)
        return modem.mode_of(mode).snr / snr if snr and isinstance(modem, ModeTable) else 0.0


class _Evidence(NamedTuple):
    """All that a node's links follow from. While it stays the same, so do they."""

    present: list[str]
    told: Mapping[str, Hearing]
    lost: list[str]
    lossy: list[str]
    on_trial: list[str]
    outgoing_db: Mapping[str, float]
    incoming_db: Mapping[str, float]
    sending_dbm: float | None
    scatter_db: Mapping[str, float]


class OwnLinks:
    def __init__(self, neighbours: Neighbourhood) -> None:
        self._neighbours = neighbours
        self.peers: list[str] = []
        """The neighbours that it hears, and that hear it."""
        self.measured: dict[str, float] = {}
        """The gains in dB to its receivers that are not the scenario's."""
        self.planned: dict[str, float] = {}
        """The gains that it plans with in place of those, since the links carry more or less."""
        self._learning: LinkLearning | None = None
        self.failures = FailureMeter()
        self._in_range: list[str] = []
        """The neighbours that are there, and whose signal is enough for a link."""
        self.gains: dict[LinkId, tuple[float, float, float]] = {}
        """For each link that is up, the SNR of 1 mW from sender to receiver, sender to relay and
        relay to receiver. A direct link's third figure is the most mW of use, or 0 for its peak."""
        self.reach = Reach(Shannon(), {})
        self._powers: dict[str, StatedPower] = {}
        self._trials: dict[str, float] = {}
        """For each neighbour that the radio hears, when the trial of the link to it ends."""
        self._ever_heard: set[str] = set()
        self._ever_measured: set[str] = set()
        self._radio: RadioChoice | None = None
        self._learning_setup: tuple[RadioChoice | None, Modem | None, int | None] | None = None

    def configure(self, config: AgentConfig) -> None:
        assert config.node
        self._name, self._part = config.name, (part := config.node)
        self._is_on_air = config.air is not None
        mtu = part.forwarding.mtu if part.forwarding and part.has_windows else None
        if (setup := (config.radio, part.modem, mtu)) != self._learning_setup:
            modem, self._learning_setup, self._learning = part.rate_model, setup, None
            if mtu and isinstance(modem, ModeTable):
                self._learning = LinkLearning(modem, mtu)
        self.reach = self.reach._replace(rate_model=config.node.rate_model)
        self._evidence: _Evidence | None = None
        if config.radio != self._radio:
            # Another driver, or other options, may not measure the same neighbours.
            self._radio, self._ever_heard, self._ever_measured = config.radio, set(), set()

    @property
    def attempts(self) -> Mapping[str, Attempts]:
        return self._learning.attempts if self._learning else {}

    @property
    def free_mbps(self) -> tuple[float, ...]:
        """A radio sends to everyone in the slowest mode that it is left. On the air, that must be
        the slowest of all: for hellos to reach far, and for timestamps to take the same time."""
        return self._learning.free_mbps(in_any_case=self._is_on_air) if self._learning else ()

    @property
    def scatter_db(self) -> Mapping[str, float]:
        """Of the neighbours whose signals fade."""
        return self._evidence.scatter_db if self._evidence else {}

    def signal_dbm(self, neighbour: str) -> float | None:
        """At which the radio hears it, smoothed."""
        gain = self._evidence.incoming_db.get(neighbour) if self._evidence else None
        power = self._powers.get(neighbour)
        return None if gain is None or power is None or power.dbm is None else gain + power.dbm

    def learnt_db(self, neighbour: str) -> float | None:
        """By how much the link to it is planned as stronger than it is measured."""
        gain = self.measured.get(neighbour, self._part.gains.get(neighbour))
        planned = self.planned.get(neighbour, LOST_DB)
        return None if gain is None or planned == LOST_DB else planned - gain

    def power_of(self, neighbour: str) -> StatedPower | None:
        """None for one that is gone, since its radio may now send at any power."""
        return self._powers.get(neighbour)

    def advance(
        self, radio: RadioWatch, has_failed: bool, lost: list[str], lossy: list[str], now: float
    ) -> bool:
        """Tell the neighbours how they are heard. True if the links have changed.

        Those that are `lost` do not answer the packets that are sent to them, and the `lossy` miss
        too many for any promise.
        """
        neighbours, part = self._neighbours, self._part
        present = [] if has_failed else neighbours.present(part.neighbours, now)
        told = {name: each for name in present if (each := neighbours.get(name, Hearing))}
        on_trial = self._on_trial(radio.incoming, now)
        learning = self._learning
        has_learnt = learning and learning.take(radio.sent, now)
        self.failures.take(radio.sent if learning else {}, self._in_range, now)
        heard = radio.gains, radio.incoming, radio.sending_dbm, radio.scatter_db
        evidence = _Evidence(present, told, lost, lossy, on_trial, *heard)
        if evidence == self._evidence and not has_learnt:
            return False
        self._evidence = evidence
        self._powers = {
            name: _moved(self._powers.get(name), each.sending_dbm, now)
            for name, each in told.items()
        }
        incoming = _with_losses(radio.incoming, self._ever_heard)
        there = {
            name: db
            for name, each in told.items()
            if (db := each.heard_db) is not None and not (db == LOST_DB and name in on_trial)
        }
        # The receiver knows best. Failing that, a channel is reciprocal.
        measured = incoming | _with_losses(radio.gains, self._ever_measured) | there
        snrs = {
            n: self._snr_of_1_mw(db) * part.peak_mw for n, db in (part.gains | measured).items()
        }
        self._in_range = [n for n in told if snrs.get(n, 0) >= self.reach.rate_model.least_snr]
        measured |= dict.fromkeys(lost, LOST_DB)
        if self._is_on_air:
            # No wire can tell a neighbour that is out of range from one that is dead.
            measured |= dict.fromkeys(sorted(part.gains.keys() - present), LOST_DB)
        self.measured = {name: db for name, db in measured.items() if name in part.gains}
        self.planned = self._learn(evidence) | dict.fromkeys(lossy, LOST_DB)
        for name in part.neighbours:
            hearing = Hearing(
                usable=name in present,
                sending_dbm=radio.sending_dbm,
                heard_db=incoming.get(name),
                onward=self._onward(name),
                offset_db=learning.own_db.get(name) if learning else None,
            )
            neighbours.post(name, hearing)
        before = self.peers, self.gains
        self.peers = [name for name, hearing in told.items() if hearing.usable]
        self._list_links(told)
        return (self.peers, self.gains) != before

    def _learn(self, evidence: _Evidence) -> dict[str, float]:
        if not self._learning:
            return {}
        part, told = self._part, evidence.told
        gains = {name: db for name, db in (part.gains | self.measured).items() if db is not None}
        dbm = to_db(part.peak_mw) if evidence.sending_dbm is None else evidence.sending_dbm
        snrs = {name: db + dbm - part.noise_dbm - part.margin_db for name, db in gains.items()}
        reverse = {n: each.offset_db for n, each in told.items() if each.offset_db is not None}
        margins = {
            name: max(_FADE_MARGIN_PER_SCATTER * db - part.margin_db, 0.0)
            for name, db in evidence.scatter_db.items()
        }
        offsets = self._learning.update_offsets(snrs, reverse, margins, part.margin_db)
        return {name: gains[name] + db for name, db in offsets.items()}

    def _onward(self, neighbour: str) -> dict[str, float]:
        """The measured gains that this neighbour's own links depend on."""
        if self._part.forwarding:
            gains = self.measured | self.planned
            return {neighbour: gains[neighbour]} if neighbour in gains else {}
        return self.measured if self._part.relays and self.reach.rate_model.combines else {}

    def _on_trial(self, heard: Mapping[str, float], now: float) -> list[str]:
        """Neighbours that it has just begun to hear, and whose word of a loss it doubts.

        It may now be sending too quietly for them, and would grow louder only by using the link.
        """
        ends = now + _TRIAL_SECONDS + 3 * (self._radio.interval if self._radio else 0)
        self._trials = {name: self._trials.get(name, ends) for name in heard}
        return [name for name, until in self._trials.items() if now < until]

    def _list_links(self, told: Mapping[str, Hearing]) -> None:
        """The same links as `Mesh` lists for this sender."""
        name, part, model = self._name, self._part, self.reach.rate_model
        own = self._per_milliwatt(part.gains | self.measured | self.planned)
        self.reach = Reach(model, own)
        gains = {}
        for receiver, sd in own.items():
            most_mw = self._useful_mw(receiver, sd, told[receiver])
            reaches = sd > 0 and sd * most_mw >= model.least_snr
            if reaches or (model.combines and not part.multi_hop):
                gains[LinkId(name, receiver, None)] = sd, sd, most_mw * (most_mw < part.peak_mw)
        for relay in own if model.combines else ():
            if (there := part.neighbours[relay]).relays:
                onward = self._per_milliwatt(there.gains | told[relay].onward)
                for receiver, rd in onward.items():
                    if rd > 0 and own[relay] > own.get(receiver, math.inf):
                        gains[LinkId(name, receiver, relay)] = own[receiver], own[relay], rd
        self.gains = gains

    def _useful_mw(self, receiver: str, gain: float, told: Hearing) -> float:
        """Its peak, or less where the receiver could not acknowledge the mode that this reaches."""
        part, there = self._part, self._part.neighbours[receiver]
        if not (part.forwarding and gain):
            return part.peak_mw
        # A file that lacks the gain of the way back leaves it to reciprocity.
        known = there.gains | told.onward
        back = self._snr_of_1_mw(known[self._name]) if self._name in known else gain
        most_snr = self.reach.rate_model.answerable_snr(np.array(back * there.peak_mw))
        return min(part.peak_mw, float(most_snr) / gain)

    def _per_milliwatt(self, gains: Mapping[str, float | None]) -> dict[str, float]:
        """To each usable neighbour."""
        return {name: self._snr_of_1_mw(db) for name, db in gains.items() if name in self.peers}

    def _snr_of_1_mw(self, gain_db: float | None) -> float:
        """Less the margin."""
        floor_db = self._part.noise_dbm + self._part.margin_db
        return 0.0 if gain_db is None else in_range(from_db(min(gain_db - floor_db, 300)))


def _moved(before: StatedPower | None, dbm: float | None, now: float) -> StatedPower:
    if before is None or before.dbm is None or dbm is None:
        return before if before and before.dbm == dbm else StatedPower(dbm, now)
    return StatedPower(dbm, before.since if abs(dbm - before.dbm) <= _SMALL_STEP_DB else now)


def _with_losses(gains: Mapping[str, float], ever: set[str]) -> dict[str, float]:
    """A radio that still measures other links, but one no longer, has lost that one."""
    ever.update(gains)
    return dict.fromkeys(sorted(ever) if gains else (), LOST_DB) | dict(gains)
