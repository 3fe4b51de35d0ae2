"""The source's side: it divides a stream among its routes, and bids for what those use."""

import math
from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from dfrelay.model.link import LinkId
from dfrelay.model.rates import Floats, RateModel
from dfrelay.optimise.admm.clearing import Bid, Quote
from dfrelay.optimise.admm.columns import LEAST_PRICE, Column, ColumnMaker, Resource, Routes
from dfrelay.optimise.admm.quadratic import nonnegative_minimum
from dfrelay.optimise.admm.scales import Scales, StreamTerms, approach

# The part of a new bid that is taken, and how that falls with each hop of delay. With all of it,
# nothing would damp a swing.
_RELAXATION, _PER_HOP = 0.8, 0.15
# Within this many tolerances of rest, only this much is taken, or a last ripple may never die.
_NEAR, _RELAXATION_NEAR = 10, 0.4
# Delay can keep up a swing between streams that are worth the same. So after this many rounds
# without rest, ever less is taken, down to this part.
_PATIENT_ROUNDS, _MOST_DAMPED = 200, 0.3
# Far from the optimum a price of 0 will not last, and would buy an absurd use of a link. So powers
# are chosen as if every price were higher: by this part of the residual, up to this of the highest.
_CAUTION, _MOST_CAUTION = 0.1, 0.03
_STIFF, _LIMP = 1e-3, 10.0  # Slopes, against the usual one, for what should not move and what may.
_MOST_NEWTON_STEPS, _MOST_RESTING = 30, 4
_SURCHARGES = (1.5, 4.0, 30.0, 1000.0)  # From the next best column to the thriftiest of all.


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
    def __init__(self, terms: StreamTerms, rate_model: RateModel, min_share: float) -> None:
        self._terms, self._rate_model, self._min_share = terms, rate_model, min_share
        self.columns: list[Column] = []
        self.rates: Floats = np.zeros(0)
        """On each column."""
        self.bids: dict[Resource, Bid] = {}
        self.cost = math.inf
        """A new route is of use only if a bit on it costs less than this."""
        self._resting: list[Column] = []
        """Those lately given up. Without them, traffic can swing between two modes for good."""
        self._routes: Routes = {}
        self._resources: list[Resource] = []
        self._memory = _Memory(*np.zeros((4, 0)))
        self._scales, self._marginal_cost = Scales(terms), 0.0
        self._restless = 0
        """Rounds since it last rested, or since a link in use changed."""
        self._residual = 1.0
        """How far its own prices are from the quoted ones, as a part of their scales."""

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
        fresh = self._columns_at(local, min(max(_CAUTION * self._residual, 1e-9), _MOST_CAUTION))
        if not fresh:
            memory.local_price[:] = 0
            self.bids = {self._resources[0]: Bid(float(held[0]), 0.0)}
            return not changed

        columns = self.columns + self._resting + fresh
        usage = np.array([column.usage for column in columns])
        price_scale, slope = self._slopes(usage, price, held)
        slope = np.where(is_link, _STIFF * slope, slope)
        # An allotment far below 0 or above the whole resource answers a bid of another slope, after
        # a jump of the price. Taken as it is, it would set off a larger jump.
        allotment = allotment.clip(-slope * price_scale, 1 + slope * price_scale)
        free = allotment - slope * price - held
        rates = self._best_rates(usage, free, slope)
        local = np.maximum(rates @ usage - free, 0) / slope
        self._marginal_cost = float((usage @ local).min())
        self.cost = float((usage @ price).min())
        if not rates.any():
            self.cost = min(self.cost, self._scales.worth)
        given_up = [each for each, rate in zip(self.columns, rates, strict=False) if not rate]
        still = zip(self._resting, rates[len(self.columns) :], strict=False)
        self._resting = (given_up + [each for each, rate in still if not rate])[:_MOST_RESTING]
        self.columns = [column for column, rate in zip(columns, rates, strict=True) if rate]
        self.rates = rates[rates > 0]
        memory.local_price[:] = local

        moved = abs(self.rates.sum() - before) / self._scales.rate
        self._residual = max(moved, float((np.abs(local - price) / price_scale).max()))
        if not changed and self._residual <= tolerance and self._agrees_with(price, tolerance):
            self._restless = 0
            return True
        self._bid(price, allotment, slope, tolerance)
        return False

    def thriftier_columns(self, scarce: Collection[Resource]) -> Iterator[Column]:
        """The columns that would be the cheapest if these resources were ever dearer."""
        price = _raised(np.nan_to_num(self._memory.local_price), _MOST_CAUTION)
        is_scarce = np.array([each in scarce for each in self._resources])
        for factor in _SURCHARGES:
            dearer = np.where(is_scarce, price * factor, price)
            columns = self._columns_at(dearer, 0.0)
            yield from sorted(columns, key=lambda column: float(column.usage @ dearer))[:1]

    def _bid(self, price: Floats, allotment: Floats, slope: Floats, tolerance: float) -> None:
        memory = self._memory
        relaxation = _RELAXATION / (1 + _PER_HOP * (max(map(len, self._routes)) - 1))
        self._restless += 1
        relaxation *= min(max(_PATIENT_ROUNDS / self._restless, _MOST_DAMPED), 1)
        if self._residual < _NEAR * tolerance:
            relaxation = min(relaxation, _RELAXATION_NEAR)
        amount = allotment + slope * (memory.local_price - price)
        approach(memory.bid_price, memory.local_price, relaxation, first=price)
        approach(memory.bid_amount, amount, relaxation, first=allotment)
        amounts = memory.bid_amount + slope * memory.bid_price
        bids = map(Bid, amounts.tolist(), slope.tolist())
        self.bids = dict(zip(self._resources, bids, strict=True))

    def _columns_at(self, price: Floats, caution: float) -> list[Column]:
        prices = zip(self._resources, _raised(price, caution).tolist(), strict=True)
        return self._maker.cheapest(dict(prices))

    def _agrees_with(self, price: Floats, tolerance: float) -> bool:
        """With Shannon's rate, a slight difference near the price 0 makes a bit far cheaper."""
        costs = (float(each.usage @ price) for each in self._columns_at(price, LEAST_PRICE))
        return self._marginal_cost - min(costs, default=0) <= 2 * tolerance * self._scales.worth

    def _take(self, routes: Routes) -> None:
        """Carry the columns and what is known of each resource over to other routes or gains."""
        if any(routes.get(path) != self._routes[path] for (path, _), *_ in self.columns):
            self._restless = 0
        self._routes, before, earlier = dict(routes), self._resources, self.columns
        self.columns, self._resources, self.bids, self.cost = [], [], {}, math.inf
        rates, self._resting = [], []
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
        in_use, total = usage[: len(self.rates)], float(self.rates.sum())
        cheapest = usage[(usage @ _raised(price, _MOST_CAUTION)).argmin()]
        self._scales.follow(total, cheapest, price)
        present = self.rates @ in_use / total if total else cheapest
        most = np.vstack([in_use, cheapest]).max(axis=0)
        return self._scales.of_resources(self._memory.usage, present, most, price, held)

    def _best_rates(self, usage: Floats, free: Floats, slope: Floats) -> Floats:
        """Maximise the utility, where what is used beyond `free` has the price excess / slope."""
        (weight, floor, demand, floor_worth, is_fair), count = self._terms, len(usage)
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

        total, usual = float(self.rates.sum()), self._scales.rate / self._scales.worth
        if is_fair:
            total = solve_logarithm(weight, total or self._scales.rate)
        else:
            total = solve(total, weight, _LIMP * usual)
        if (limit := min(max(total, floor), demand)) != total:
            if total < floor and self._marginal_cost * floor > floor_worth:
                limit = min(solve_logarithm(floor_worth, floor), floor)
            else:
                solve(limit, self._marginal_cost, _STIFF * limit / self._scales.worth)
            x *= limit / (x[:count].sum() or 1.0)
        rates: Floats = x[:count]
        return rates


def _raised(price: Floats, part: float) -> Floats:
    return price + part * (float(price.max()) or 1.0)
