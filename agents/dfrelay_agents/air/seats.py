"""Who runs each control node and the coordinator, and whose clock the mesh keeps.

Each of these is a seat. A node claims an empty one in its advert, and every node picks the same
holder from the claims that it can see. tests/spin/takeover.pml is the model of these rules.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping

from dfrelay.model.entries import COORDINATOR
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.mac.lease import CLOCK_MARGIN
from dfrelay_agents.topology.messages import Advert, Duties
from dfrelay_agents.topology.routes import ShortestPaths

CLOCK = "@clock"
# While nodes are still appearing, one of them may hold a seat already or be a better place for it.
# So a claim waits for the first of these heartbeats with no new node, but for at most the second.
_CALM_HEARTBEATS, _MOST_HEARTBEATS_EMPTY = 2, 6
_DECLINE_HEARTBEATS = 60
# When a node comes back, its advert from before it left counts until a newer one has spread. So a
# settled claim is given up only once it has been beaten for this long.
_BEATEN_HEARTBEATS = 2


class Seats:
    def __init__(self) -> None:
        self.holders: dict[str, str] = {}
        """The node that has the best claim to each seat that is claimed."""
        self.settled: set[str] = set()
        """The seats whose holders have waited long enough to act."""
        self.wake_at = math.inf
        self._settles_at: dict[str, float] = {}
        """For each seat that this node claims. It is minus infinity once that has settled."""
        self._declined_until: dict[str, float] = {}
        self._empty_since: dict[str, float] = {}
        self._beaten_since: dict[str, float] = {}
        self._reachable: Collection[str] = ()
        self._grown_at = -math.inf

    def configure(self, config: AgentConfig) -> None:
        assert config.air and config.node and config.node.control
        self._name, self._timing, self._cell = config.name, config.timing, config.node.control
        self._open_to_us = [self._cell, CLOCK, *[COORDINATOR] * bool(config.air.coordinator)]
        self._settles_at = {s: at for s, at in self._settles_at.items() if s in self._open_to_us}

    def duties(self, *, is_watched: bool) -> Duties:
        return Duties(
            cell=self._cell,
            claims=tuple(sorted(self._settles_at)),
            settled=tuple(sorted(s for s, at in self._settles_at.items() if at == -math.inf)),
            declines=tuple(sorted(self._declined_until)),
            is_watched=is_watched,
        )

    def decline(self, seat: str, now: float) -> None:
        """Leave it to another node for a while, since its agent does not run here."""
        self._settles_at.pop(seat, None)
        self._declined_until[seat] = now + _DECLINE_HEARTBEATS * self._timing.heartbeat

    def advance(self, adverts: Mapping[str, Advert], paths: ShortestPaths, now: float) -> None:
        """`adverts` has the nodes that can be reached."""
        if adverts.keys() - self._reachable:
            self._grown_at = now
        self._reachable = adverts.keys()
        self._declined_until = {s: at for s, at in self._declined_until.items() if now < at}
        self.wake_at = min(self._declined_until.values(), default=math.inf)
        if len(adverts) < 2:
            # A node that was cut off alone would unseat the others' holder when it came back.
            self._settles_at, self._empty_since, self._beaten_since = {}, {}, {}
        else:
            claimants = self._claimants(adverts)
            for seat in self._open_to_us:
                self._contend(seat, claimants.get(seat, []), adverts, paths, now)
        claimants = self._claimants(adverts)
        self.holders = {seat: name for seat, ((_, name), *_) in claimants.items()}
        self.settled = {seat for seat, ((is_new, _), *_) in claimants.items() if not is_new}

    def _claimants(self, adverts: Mapping[str, Advert]) -> dict[str, list[tuple[bool, str]]]:
        """The best comes first: a claim that has settled, and then the first name."""
        found, own = defaultdict(list), self.duties(is_watched=False)
        duties = {name: advert.duties for name, advert in adverts.items()} | {self._name: own}
        for name, each in duties.items():
            for seat in {each.cell, COORDINATOR, CLOCK}.intersection(each.claims):
                found[str(seat)].append((seat not in each.settled, name))
        return {seat: sorted(claims) for seat, claims in found.items()}

    def _contend(
        self,
        seat: str,
        claimants: list[tuple[bool, str]],
        adverts: Mapping[str, Advert],
        paths: ShortestPaths,
        now: float,
    ) -> None:
        heartbeat, term = self._timing.heartbeat, self._timing.lease * CLOCK_MARGIN
        if not claimants:
            latest = self._empty_since.setdefault(seat, now) + _MOST_HEARTBEATS_EMPTY * heartbeat
            if now < (claim_at := min(self._grown_at + _CALM_HEARTBEATS * heartbeat, latest)):
                self.wake_at = min(self.wake_at, claim_at)
            elif self._best_place(seat, adverts, paths) == self._name:
                self._settles_at[seat] = now + term
        else:
            self._empty_since.pop(seat, None)
            beaten_since = self._beaten_since.pop(seat, now)
            if claimants[0][1] != self._name:
                is_settled = self._settles_at.get(seat) == -math.inf
                if is_settled and now < (ends_at := beaten_since + _BEATEN_HEARTBEATS * heartbeat):
                    self._beaten_since[seat], self.wake_at = (
                        beaten_since,
                        min(self.wake_at, ends_at),
                    )
                else:
                    self._settles_at.pop(seat, None)
            elif (settles_at := self._settles_at[seat]) > -math.inf:
                # A rival may have leased slots until it left, so the term counts from then.
                if len(claimants) > 1:
                    self._settles_at[seat] = math.inf
                elif settles_at == math.inf:
                    self._settles_at[seat] = now + term
                elif now >= settles_at:
                    self._settles_at[seat] = -math.inf
        if now < (settles_at := self._settles_at.get(seat, -math.inf)):
            self.wake_at = min(self.wake_at, settles_at)

    def _best_place(
        self, seat: str, adverts: Mapping[str, Advert], paths: ShortestPaths
    ) -> str | None:
        """A relay if there is one, and the fewest hops from those that the seat serves."""
        served = [
            n for n, each in adverts.items() if seat != self._cell or each.duties.cell == seat
        ]

        def rank(name: str) -> tuple[bool, int, str]:
            routes = paths.starting_at(name)
            return not adverts[name].relays, sum(len(routes[n].path) for n in served), name

        willing = (name for name in served if seat not in adverts[name].duties.declines)
        return min(willing, key=rank, default=None)
