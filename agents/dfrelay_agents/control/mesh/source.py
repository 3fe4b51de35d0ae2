"""A stream at its source: the routes that it knows, and its rounds over them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from dfrelay.model.link import LinkId
from dfrelay.model.network import MAX_PRICE
from dfrelay.optimise.admm.clearing import Quote
from dfrelay.optimise.admm.columns import LinkState, Path, Resource, Routes
from dfrelay.optimise.admm.scales import StreamTerms
from dfrelay.optimise.admm.stream import StreamOptimiser
from dfrelay.optimise.chosen import objective_of
from dfrelay_agents.control.mesh.lasting_load import LastingLoad
from dfrelay_agents.control.mesh.messages import (
    MAX_HOPS,
    Answer,
    Order,
    RouteRate,
    Search,
    sender_peak,
)
from dfrelay_agents.control.mesh.trees import Tree, shortest_tree
from dfrelay_agents.files.config import AgentConfig

_TOLERANCE_OF_GAP = 0.15  # A source rests while its own prices are this near to the quoted ones.
_FLOOR_WORTH_OF_WEIGHTS = 1e3  # An exact penalty: less would give up a floor that is only dear.
_MOST_SPARE_ROUTES = 12  # Each costs bytes, and slows the prices of its resources.
_AGE_ROUNDS_PER_HOP = 4  # An unused route is kept long enough to be probed, bid for and answered.
_SPARE_HOPS = 6  # Until it first rests, a source searches only this far beyond its longest route.
_COST_LIMIT_RATIO = 1.25  # A search's limit is quantised in such steps, so that it seldom changes.


class Source:
    def __init__(self, stream: str, config: AgentConfig) -> None:
        assert config.node
        part, self._name = config.node, config.name
        self._tolerance = _TOLERANCE_OF_GAP * config.settings.gap
        self.spec = spec = part.streams[stream]
        worth = _FLOOR_WORTH_OF_WEIGHTS * part.weight_scale
        is_fair = bool(objective_of(config.settings).curvature)
        self.terms = StreamTerms(spec.weight, spec.floor, spec.demand or math.inf, worth, is_fair)
        self.optimiser = StreamOptimiser(self.terms, part.rate_model, part.min_share)
        self.load = LastingLoad(spec.floor, config.timing)
        self.routes: Routes = {}
        """Those whose links have all been described."""
        self.tree: Tree = {self._name: (self._name,)}
        self.orders = [Order(self._name, 0, (), None, None, None)]
        self.is_settled = self._has_settled = False
        self._unused_for: dict[Path, int] = {}
        """Every route that it has heard of and kept, with the rounds since it was last of use."""
        self._answers: dict[str, Answer] = {}
        self._quotes: dict[Resource, Quote] = {}
        self._stepped_on: tuple[Routes, dict[Resource, Quote]] | None = None

    def consider(self, cost: float, path: Path) -> None:
        """Take up a route that the search has found, if it is cheap enough."""
        if path in self._unused_for or cost < self.optimiser.cost:
            self._unused_for[path] = 0

    def follow_load(self, offered: float, *, is_crowded: bool, now: float) -> bool:
        """True if the stream now asks for another rate."""
        planned = float(self.optimiser.rates.sum())
        self.load.advance(offered, planned, is_crowded=is_crowded, now=now)
        demand = self.load.demand or self.spec.demand or math.inf
        if demand == self.terms.demand:
            return False
        self.optimiser.ask_for(demand)
        self.terms, self.is_settled = self.terms._replace(demand=demand), False
        return True

    def play(self, answers: Iterable[Answer], planned: Iterable[Path]) -> None:
        """`planned` are the routes that must be kept for as long as they work."""
        self._answers |= {answer.node: answer for answer in answers}
        in_use = dict.fromkeys([*planned, *(c.route[0] for c in self.optimiser.columns)], 0)
        self._unused_for |= {path: 0 for path in in_use if path in self._unused_for}
        self.routes = dict(self._described())
        self._quotes = quotes = self._newest_quotes()
        if not self.is_settled or (self.routes, quotes) != self._stepped_on:
            self._stepped_on = self.routes, quotes
            self.is_settled = self.optimiser.step(self.routes, quotes, self._tolerance)
            self._has_settled |= self.is_settled and bool(self.routes)
            if not self.is_settled:
                self._forget_unused()
        self._write_orders()

    def involved_in(self, link: LinkId) -> tuple[str, ...]:
        """The nodes that must fit a claim on this link."""
        receiver = self._answers.get(link.receiver)
        return link.nodes if receiver and receiver.is_shared else link.transmitters

    def route_rates(self) -> list[RouteRate]:
        optimiser = self.optimiser
        return [
            RouteRate(each.route[0], tuple(map(tuple, each.operation.tolist())), rate)
            for each, rate in zip(optimiser.columns, optimiser.rates.tolist(), strict=True)
        ]

    def _described(self) -> Iterator[tuple[Path, tuple[LinkState, ...]]]:
        """It also drops the routes with a link that is down."""
        answers = self._answers
        gains = {link: each for answer in answers.values() for link, each in answer.links}
        down = {link for link, each in gains.items() if each is None}
        self._unused_for = {p: age for p, age in self._unused_for.items() if down.isdisjoint(p)}
        states = {}
        for link, each in gains.items():
            if each and all(node in answers for node in link.nodes):
                sender, relay = answers[link.sender], answers[link.relay or link.sender]
                per_mw = sender.per_mw, relay.per_mw * bool(link.relay)
                if sender.share:
                    peaks = sender_peak(link, each, sender.peak_mw), relay.peak_mw
                    states[link] = LinkState(sender.cell, *each, *peaks, *per_mw)
        for path in self._unused_for:
            if all(link in states for link in path):
                yield path, tuple(states[link] for link in path)

    def _newest_quotes(self) -> dict[Resource, Quote]:
        """Of several nodes in a cell, the nearest that has had an allotment speaks for it.

        While the bid passes from one to another, none has, and the last quote stands.
        """
        quotes: dict[Resource, Quote] = {}
        nearest_first = sorted(self._answers, key=lambda node: len(self.tree.get(node, ())))
        for answer in map(self._answers.__getitem__, nearest_first):
            quotes[answer.node] = answer.power
            known = quotes.get(answer.cell)
            if answer.share and (known is None or known.allotment is None):
                quotes[answer.cell] = answer.share
        for each in self.optimiser.bids.keys() & quotes.keys() & self._quotes.keys():
            if quotes[each].allotment is None and self._quotes[each].allotment is not None:
                quotes[each] = self._quotes[each]
        return quotes

    def _forget_unused(self) -> None:
        ages = {path: age + 1 for path, age in self._unused_for.items()}
        kept = [path for path, age in ages.items() if age <= _AGE_ROUNDS_PER_HOP * (len(path) + 2)]
        kept = sorted(kept or ages, key=ages.__getitem__)
        kept = kept[: _MOST_SPARE_ROUTES + sum(age == 1 for age in ages.values())]
        self._unused_for = {path: age for path, age in ages.items() if path in kept}

    def _write_orders(self) -> None:
        links = dict.fromkeys(link for path in self._unused_for for link in path)
        # A branch that still works stays, since bids would be missed while it moves.
        hops = [(path[-2], node) for node, path in self.tree.items() if len(path) > 1]
        hops += [(link.sender, node) for link in links for node in link.nodes[1:]]
        cut = {(each.node, child) for each in self._answers.values() for child in each.unheard}
        needed = {node for link in links for node in link.nodes}
        self.tree = shortest_tree(self._name, (hop for hop in hops if hop not in cut), needed)
        self._answers = {node: each for node, each in self._answers.items() if node in self.tree}

        sends_on: dict[str, list[LinkId]] = defaultdict(list)
        for link in links:
            sends_on[link.sender].append(link)
        bids = self.optimiser.bids
        shares = {node: bids.get(cell) for node, cell in self._bidders().items()}
        self.orders = []
        for node, path in self.tree.items():
            search = self._search() if node == self.spec.destination else None
            own = tuple(sends_on[node])
            self.orders.append(
                Order(node, len(path) - 1, own, shares.get(node), bids.get(node), search)
            )

    def _bidders(self) -> dict[str, Resource]:
        """The nearest node that each cell can use. Its control node would ignore other bids."""
        nearest: dict[Resource, str] = {}
        for node in sorted(self._answers, key=lambda node: len(self.tree[node])):
            if (answer := self._answers[node]).share:
                nearest.setdefault(answer.cell, node)
        return {node: cell for cell, node in nearest.items()}

    def _search(self) -> Search:
        cost = min(max(self.optimiser.cost, 1e-30), MAX_PRICE)
        limit = _COST_LIMIT_RATIO ** math.ceil(math.log(cost, _COST_LIMIT_RATIO) + 0.2)
        hops = MAX_HOPS if self._has_settled else max(map(len, self._unused_for)) + _SPARE_HOPS
        return Search(min(limit, MAX_PRICE), min(hops, MAX_HOPS))
