"""A node's part in getting slots for routes: its own streams' requests, and those that pass by."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import count
from typing import NamedTuple

from dfrelay.plan.mesh.levels import FULL_LEVEL, Claim, fit
from dfrelay_agents.control.mesh import messages as mesh
from dfrelay_agents.control.mesh.messages import Readiness, Request
from dfrelay_agents.control.mesh.source import Source
from dfrelay_agents.control.mesh.traffic import StreamTraffic
from dfrelay_agents.control.mesh.trees import Relaying
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.memo import Memo
from dfrelay_agents.topology.links import OwnLinks, Reach
from dfrelay_agents.transport.neighbourhood import Neighbourhood
from dfrelay_agents.wire.messages import Body

Levels = Mapping[str | None, int]
"""Each cell's level."""


class _Afforded(NamedTuple):
    level: int
    """The node's own."""
    claims: list[Claim]
    """Those that it sends for, each held to every level that it knows."""
    by_cell: Mapping[str | None, list[Claim]]
    """What it asks each cell for."""


class _Inputs(NamedTuple):
    """All that the part of a node with no stream of its own depends on."""

    config: AgentConfig
    reach: Reach
    levels: Levels
    ready: Mapping[int, float]
    heard: Mapping[str, tuple[Body | None, Body | None]]


class Requesting:
    def __init__(self, neighbours: Neighbourhood, links: OwnLinks) -> None:
        self._neighbours, self._links = neighbours, links
        self.traffic: dict[str, StreamTraffic] = {}
        self.claims: list[Claim] = []
        self.admitted: dict[int, float] = {}
        """By label, the rate at which it sends on each route of its own streams."""
        self._requests = Relaying[Request, Readiness](neighbours, mesh.SlotRequests, mesh.Ready)
        # An incarnation is random, so the labels of two sources, or of two lives of one, differ.
        self._labels = count(neighbours.incarnation + 1)
        self._sources: Mapping[str, Source] = {}
        self._afford = Memo(_afford)
        self._played_on: _Inputs | None = None

    def configure(
        self, config: AgentConfig, sources: Mapping[str, Source], cells: list[str]
    ) -> None:
        """A stream keeps its traffic for as long as it keeps its source."""
        assert config.node
        self.traffic = {
            stream: self.traffic[stream]
            if self._sources.get(stream) is source
            else StreamTraffic(stream, config, self._labels)
            for stream, source in sources.items()
        }
        self._config, self._part, self._sources, self._cells = config, config.node, sources, cells

    @property
    def round_at(self) -> float:
        return min((each.wake_at for each in self.traffic.values()), default=math.inf)

    def play(self, levels: Levels, ready: Mapping[int, float], now: float) -> bool:
        """`ready` is what the node's slots carry of each route. True if its requests changed."""
        name, requests = self._config.name, self._requests
        heard = requests.heard(self._links.peers)
        inputs = _Inputs(self._config, self._links.reach, levels, ready, heard)
        if not self.traffic and inputs == self._played_on:
            return False
        self._played_on = inputs
        requests.listen(self._links.peers, {s: each.requests for s, each in self.traffic.items()})
        asked = [each for own, *_ in requests.entries.values() for each in own.claims]
        afforded = self._afford(self._config, self._links.reach, asked, levels)
        self.claims = afforded.claims
        for cell in self._cells:
            claims = afforded.by_cell.get(cell, [])
            self._neighbours.post(cell, mesh.Claims.model_construct(claims=claims))

        replies = {}
        for stream, (own, *_) in requests.entries.items():
            rates = tuple((c.label, ready[c.label]) for c, _ in own.claims if c.label in ready)
            cell_level = levels.get(self._part.cell_of(stream), FULL_LEVEL)
            reply = Readiness(name, cell_level, afforded.level, rates)
            replies[stream] = requests.replies(stream, reply)
        self.admitted, has_changed = {}, False
        for stream, traffic in self.traffic.items():
            traffic.advance(self._sources[stream], replies[stream], now)
            has_changed |= traffic.requests != requests.entries[stream]
            self.admitted |= {claim.label: 0.0 for claim, _ in requests.entries[stream][0].claims}
            self.admitted |= {label: rate for label, (_, rate) in traffic.carried.items()}
            requests.entries[stream] = traffic.requests
        requests.pass_on(replies, self._part.neighbours)
        return has_changed


def _afford(
    config: AgentConfig, reach: Reach, asked: Sequence[tuple[Claim, int]], levels: Levels
) -> _Afforded:
    """The highest level at which these claims fit the node's budget and its radio's time."""
    name, part, frame = config.name, config.node, config.frame
    assert part
    claims = [c._replace(limit=limit) for c, limit in asked if name in c.booking.link.nodes]
    answered = (c.booking for c in claims if c.booking.link.receiver == name)
    replies = (reach.needed_mw(each.link.sender, each.mode) for each in answered)
    reply_mw = min(max(replies, default=0.0), part.peak_mw) if part.forwarding else 0.0
    level, claims = fit(claims, frame, lambda c: c.charged_mw(name, reply_mw) * part.per_mw, frame)
    if part.sharing:
        # Cells that share no group could ask for more of the radio than it has.
        busy_level, claims = fit(claims, frame, lambda c: c.slots_at(name), frame)
        level = min(level, busy_level)
    fitting = {claim.booking for claim in claims}

    sent, by_cell = [], defaultdict(list)
    for claim, _ in asked:
        link, limit = claim.booking.link, min(claim.limit, level)
        if claim.booking in fitting and name in link.transmitters:
            if link.sender == name:
                by_cell[cell := part.cell_of(claim.booking.stream)].append(claim)
                limit = min(limit, levels.get(cell, FULL_LEVEL))
            sent.append(claim._replace(limit=limit))
    return _Afforded(level, sent, by_cell)
