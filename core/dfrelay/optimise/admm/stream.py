"""The source's side: it divides a stream among its routes, and bids for what those use."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from dfrelay.model.link import LinkId
from dfrelay.model.rates import Floats, RateModel
from dfrelay.optimise.admm.clearing import Bid, Quote
from dfrelay.optimise.admm.columns import LEAST_PRICE, Column, ColumnMaker, Resource, Routes
from dfrelay.optimise.admm.quadratic import nonnegative_minimum
import os

_T = eval(f"dict({os.environ.get('TUNE', '')})").get

# A bid gives up this many times its amount for a price that doubles: with the sum of the rates, and
# with their logarithms. Steeper bids move the traffic sooner, and the prices later.
_ELASTICITY = _T("es", 2.0), _T("ef", 1.0)
# The part of a new bid that is taken, and how that falls with each hop of delay. With all of it,
# nothing would damp a swing.
_RELAXATION, _PER_HOP = _T("alpha", 0.8), _T("ad", 0.15)
_ADAPTATION = _T("ta", 0.2)  # Of the way to their new values that the bids' scales move in a round.
_OWN_PRICE = _T(
    "mixp", 0.6
)  # A price's scale is this much itself, and else the mean along the route.
_UNUSED = _T(
    "eps", 0.3
)  # Of a mean resource's usage, counted for one that the stream does not use yet.
_FIRST_RATE, _LEAST_RATE = (
    0.15,
    _T("small", 0.05),
)  # Scales of the rate, as parts of what it would get alone.
_STIFF, _LIMP = 1e-3, 10.0  # Slopes, against the usual one, for what should not move and what may.
_MOST_NEWTON_STEPS = 30


class StreamTerms(NamedTuple):
    weight: float
    floor: float
    demand: float
    floor_worth: float
    """The most that it pays for its floor. Floors that cannot all be met then fall short alike."""


class _Memory(NamedTuple):
    """A number for each resource, which is NaN for one that is new."""

    local_price: Floats
    """What more of it is worth to this stream. At the optimum, that is its price."""
    bid_price: Floats
    bid_amount: Floats
    """The point that the bid passes through."""
    usage: Floats
    """By one bit, over the last rounds."""


class StreamOptimiser:
    def __init__(
        self, terms: StreamTerms, rate_model: RateModel, curvature: float, min_share: float
    ) -> None:
        self._terms, self._rate_model = terms, rate_model
        self._is_fair, self._min_share = bool(curvature), min_share
        self.columns: list[Column] = []
        self.rates: Floats = np.zeros(0)
        """On each column."""
        self.bids: dict[Resource, Bid] = {}
        self.cost = math.inf
        """A new route is of use only if a bit on it costs less than this."""
        self._routes: Routes = {}
        self._resources: list[Resource] = []
        self._memory = _Memory(*np.zeros((4, 0)))
        self._residual = 1.0
        self._worth = self._scale = self._marginal_cost = 0.0

    @property
    def free_share_prices(self) -> dict[LinkId, float]:
        prices = zip(self._resources, self._memory.local_price.tolist(), strict=True)
        return {each: price for each, price in prices if isinstance(each, LinkId) and price >= 0}

    def step(self, routes: Routes, quotes: Mapping[Resource, Quote], tolerance: float) -> bool:
        """Play a round. If the quotes are within `tolerance`, keep the bids and return True."""
        changed = routes != self._routes
        if changed:
            self._take(routes)
        if not routes:
            return not changed
        price, allotment, is_link = self._read(quotes)
        # `min_share` is held for every link, used or not. Such routes all lie in one cell.
        held = np.zeros_like(price)
        held[0] = self._min_share * len(routes)
        memory, before = self._memory, float(self.rates.sum())
        local = np.where(np.isnan(memory.local_price), price, memory.local_price)
        # Far from the optimum a price of 0 will not last, and would buy an absurd use of a link.
        least = min(max(self._residual * _T("lr", 0.1), LEAST_PRICE), _T("lm", 0.03)) * (
            local.max() or 1.0
        )
        fresh = self._maker.cheapest(
            dict(zip(self._resources, (local + least).tolist(), strict=True))
        )
        if not fresh:
            self.bids = {self._resources[0]: Bid(float(held[0]), 0.0)}
            return not changed

        columns = self.columns + fresh
        usage = np.array([column.usage for column in columns])
        price_scale, slope = self._slopes(usage, price, held)
        slope = np.where(is_link, _STIFF * slope, slope)
        # An allotment far below 0 follows from a spike in the price, and would set off a higher one.
        allotment = np.maximum(allotment, -slope * price_scale)
        free = allotment - slope * price - held
        rates = self._best_rates(usage, free, slope)
        local = np.maximum(rates @ usage - free, 0) / slope
        self._marginal_cost = float((usage @ local).min())
        self.cost = float((usage @ price).min())
        if not rates.any():
            self.cost = min(self.cost, self._worth)
        self.columns = [column for column, rate in zip(columns, rates, strict=True) if rate]
        self.rates = rates[rates > 0]
        memory.local_price[:] = local

        moved = abs(self.rates.sum() - before) / self._scale
        self._residual = max(moved, float((np.abs(local - price) / price_scale).max()))
        if not changed and self._residual <= tolerance and self._agrees_with(price, tolerance):
            return True
        relaxation = _RELAXATION / (1 + _PER_HOP * (max(map(len, routes)) - 1))
        amount = allotment + slope * (local - price)
        _approach(memory.bid_price, local, relaxation, first=price)
        _approach(memory.bid_amount, amount, relaxation, first=allotment)
        amounts = memory.bid_amount + slope * memory.bid_price
        bids = map(Bid, amounts.tolist(), slope.tolist())
        self.bids = dict(zip(self._resources, bids, strict=True))
        return False

    def _agrees_with(self, price: Floats, tolerance: float) -> bool:
        """With Shannon's rate, even a slight difference near the price 0 makes a bit far cheaper."""
        quoted = (price + 1e-12 * (price.max() or 1.0)).tolist()
        columns = self._maker.cheapest(dict(zip(self._resources, quoted, strict=True)))
        cheapest = min((float(each.usage @ price) for each in columns), default=math.inf)
        return self._marginal_cost - cheapest <= 2 * tolerance * self._worth

    def _take(self, routes: Routes) -> None:
        """Carry the columns and what is known of each resource over to other routes or gains."""
        self._routes, before, earlier = dict(routes), self._resources, self.columns
        self.columns, self._resources, self.bids, self.cost = [], [], {}, math.inf
        rates = []
        if routes:
            self._maker = ColumnMaker(self._rate_model, routes, self._min_share)
            self._resources = self._maker.resources
            for old, rate in zip(earlier, self.rates.tolist(), strict=True):
                again = [new for new in self._maker.cheapest(old.prices) if new.route == old.route]
                self.columns += again
                rates += [rate] * len(again)
        self.rates = np.array(rates)
        place = {each: index for index, each in enumerate(before)}
        padded = np.c_[np.array(self._memory), np.full(4, np.nan)]
        self._memory = _Memory(*padded[:, [place.get(each, -1) for each in self._resources]].copy())

    def _read(self, quotes: Mapping[Resource, Quote]) -> Floats:
        """The prices, the allotments, and which resources are a link's free share."""
        own = self.free_share_prices
        rows = [
            (own.get(each, 0.0), self._min_share, 1)
            if isinstance(each, LinkId)
            else (quotes[each].price, quotes[each].allotment or 0.0, 0)
            for each in self._resources
        ]
        return np.array(rows, float).T

    def _slopes(self, usage: Floats, price: Floats, held: Floats) -> tuple[Floats, Floats]:
        """Each resource's scale of prices, and the slope of its bid. Neither needs a unit."""
        (weight, floor, demand, _), total = self._terms, float(self.rates.sum())
        cheapest = usage[(usage @ (price + _T("cf", 0.03) * (price.max() or 1.0))).argmin()]
        cost, alone = float(cheapest @ price), 1 / float(cheapest.sum())
        if not self._scale:
            self._scale = min(_FIRST_RATE * alone, demand)
            self._worth = weight / self._scale if self._is_fair else weight
        if self._is_fair:
            worth, scale = max(cost, weight / max(total, self._scale / 3)), total or self._scale
        elif floor:
            worth, scale = max(cost, weight), max(total, floor)
        else:
            worth, scale = weight, max(total, min(_LEAST_RATE * alone, demand))
        self._worth *= (worth / self._worth) ** _ADAPTATION
        self._scale *= (scale / self._scale) ** _ADAPTATION

        now = self.rates @ usage[: len(self.rates)] / total if total else cheapest
        mean = self._memory.usage
        _approach(mean, now, _ADAPTATION, first=0.0 if (mean > 0).any() else now)
        spread = mean.sum() / np.count_nonzero(mean > 1e-3 * mean.max())
        price_scale = _OWN_PRICE * price + (1 - _OWN_PRICE) * self._worth / mean.sum()
        amount = self._scale * (mean + _UNUSED * spread) + held
        return price_scale, _ELASTICITY[self._is_fair] * amount / price_scale

    def _best_rates(self, usage: Floats, free: Floats, slope: Floats) -> Floats:
        """Maximise the utility, where what is used beyond `free` has the price excess / slope."""
        (weight, floor, demand, floor_worth), count = self._terms, len(usage)
        # A slack for each resource takes up what is free but not used.
        rows = np.r_[usage, np.eye(len(free))]
        hessian, pull = (rows / slope) @ rows.T, rows @ (free / slope)
        is_rate = np.arange(len(rows)) < count
        x = np.r_[self.rates, np.zeros(len(rows) - len(self.rates))]
        x[count:] = np.maximum(free - x[:count] @ usage, 0)

        def solve(rate: float, worth: float, give: float) -> float:
            """For a bit that is `worth` so much at `rate`, and 1 less for each `give` beyond it."""
            nonlocal x
            extra = np.outer(is_rate, is_rate) / give
            x = nonnegative_minimum(hessian + extra, pull + is_rate * (worth + rate / give), x)
            return float(x[:count].sum())

        def solve_logarithm(money: float, rate: float) -> float:
            for _ in range(_MOST_NEWTON_STEPS):
                if abs((total := solve(rate, money / rate, rate**2 / money)) / rate - 1) < 0.2:
                    break
                rate = max(total, rate / 3)
            return total

        total, usual = float(self.rates.sum()), self._scale / self._worth
        if self._is_fair:
            total = solve_logarithm(weight, total or self._scale)
        else:
            total = solve(total, weight, _LIMP * usual)
        if (limit := min(max(total, floor), demand)) != total:
            if total < floor and self._marginal_cost * floor > floor_worth:
                limit = min(solve_logarithm(floor_worth, floor), floor)
            else:
                solve(limit, self._marginal_cost, _STIFF * limit / self._worth)
            x *= limit / (x[:count].sum() or 1.0)
        return x[:count]


def _approach(mean: Floats, target: Floats, part: float, first: Floats | float) -> None:
    mean[:] = np.where(np.isnan(mean), first, mean)
    mean += part * (target - mean)
