"""A stream's routes as columns: what one bit takes of each resource, at its cheapest powers."""

from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np

from dfrelay.model.link import LinkId
from dfrelay.model.rates import Floats, RateModel
from dfrelay.optimise.routing.costs import Channels, channel_costs

Path = tuple[LinkId, ...]
Resource = Hashable
"""A cell's or a node's name. A link stands for the share that `min_share` gives it for nothing."""

# Nothing is quite free, so that of two free ways the thriftier wins.
LEAST_PRICE = 1e-12


class LinkState(NamedTuple):
    """What a link's nodes have told the source. Gains are the SNR of one mW, less the margin."""

    spectrum: Resource
    sd: float
    sr: float
    rd: float
    sender_peak: float
    relay_peak: float
    sender_per_mw: float
    relay_per_mw: float
    """The part of its budget that one mean mW takes: 0 if it has none."""


Routes = Mapping[Path, tuple[LinkState, ...]]


class Column(NamedTuple):
    route: tuple[Path, bool]
    """With whether it uses the free share of its link."""
    operation: Floats
    """A row for each link, as in `Operation`."""
    usage: Floats
    prices: Mapping[Resource, float]
    """Those at which it was the cheapest, so that it can be made again when gains change."""


class ColumnMaker:
    def __init__(self, rate_model: RateModel, routes: Routes, min_share: float) -> None:
        self._rate_model = rate_model
        variants = {(path, False): states for path, states in routes.items()}
        for path, states in routes.items() if min_share else ():
            variants[path, True] = (states[0]._replace(spectrum=path[0]),)
        self._routes = list(variants)
        links = [link for path, _ in variants for link in path]
        states = tuple(state for each in variants.values() for state in each)
        spectrum = list(dict.fromkeys(state.spectrum for state in states))
        payers = [
            (
                link.sender if state.sender_per_mw else None,
                link.relay if state.relay_per_mw else None,
            )
            for link, state in zip(links, states, strict=True)
        ]
        budgets = dict.fromkeys(node for pair in payers for node in pair if node)
        self.resources: list[Resource] = [*spectrum, *budgets]

        # One place past the resources takes what a node with no budget spends.
        place = {each: index for index, each in enumerate([*self.resources, None])}
        self._places = np.array(
            [
                (place[state.spectrum], place[sender], place[relay])
                for state, (sender, relay) in zip(states, payers, strict=True)
            ]
        )
        sd, sr, rd, sender_peak, relay_peak, *per_mw = np.array([s[1:] for s in states]).T
        relayed = np.array([link.relay is not None for link in links])
        self._channels = Channels(sd, sr, rd, relayed, sender_peak, relay_peak)
        self._per_mw = np.transpose(per_mw)
        lengths = [len(path) for path, _ in variants]
        self._ends = np.cumsum(lengths).tolist()
        self._route_of = np.repeat(np.arange(len(lengths)), lengths)[:, None]

    def cheapest(self, prices: Mapping[Resource, float]) -> list[Column]:
        """One column for each route that can carry anything."""
        least = min(prices.values())
        price = np.array([*(prices.get(each, least) for each in self.resources), 0.0])
        paid = price[self._places]
        mu, nu = (paid[:, 1:] * self._per_mw).T
        _, operation = channel_costs(self._rate_model, self._channels, paid[:, 0], mu, nu)
        rows = np.transpose(operation)
        taken = np.c_[1 + self._channels.relayed, rows[:, 1:] * self._per_mw]
        per_bit = taken / rows[:, :1].clip(1e-100)
        usage = np.zeros((len(self._routes), len(price)))
        np.add.at(usage, (self._route_of, self._places), per_bit)
        spans = zip(self._routes, [0, *self._ends], self._ends, strict=False)
        return [
            Column(route, rows[start:stop], own[:-1], prices)
            for (route, start, stop), own in zip(spans, usage, strict=True)
            if own.max() < 1e90
        ]
