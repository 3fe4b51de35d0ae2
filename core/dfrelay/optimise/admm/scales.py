"""How steep a stream's bids are. It follows the stream's rate and costs, and so has no unit."""

from typing import NamedTuple

import numpy as np

from dfrelay.model.rates import Floats

# A bid gives up this many times its amount for a price that doubles: with the sum of the rates, and
# with their logarithms. Steeper bids move the traffic sooner, and the prices later.
_ELASTICITY = 2.0, 1.0
_ADAPTATION = 0.2  # Of the way to its new value that a scale moves in a round.
_OWN_PRICE = 0.6  # A price's scale is this much itself, and else the mean along the route.
_UNUSED = 0.3  # Of a mean resource's usage, counted for one that the stream does not use yet.
# The scale of a stream's rate at first and at least, as parts of what it would get alone.
_FIRST_RATE, _LEAST_RATE = 0.15, 0.05

_LEAST_WORTH = 0.03  # Of its utility, for a stream that has all it wants and may pay nothing.


class StreamTerms(NamedTuple):
    weight: float
    floor: float
    demand: float
    floor_worth: float
    """The most that it pays for its floor. Floors that cannot all be met then fall short alike."""
    is_fair: bool
    """Whether its utility is the logarithm of its rate, and not the rate."""


class Scales:
    def __init__(self, terms: StreamTerms) -> None:
        self._terms = terms
        self.rate = self.worth = 0.0
        """The stream's usual rate, and what a bit usually costs it."""

    def follow(self, total: float, cheapest: Floats, price: Floats) -> None:
        """`cheapest` is what a bit on its cheapest route takes of each resource."""
        weight, floor, demand, _, is_fair = self._terms
        cost, alone = float(cheapest @ price), 1 / float(cheapest.sum())
        if not self.rate:
            self.rate = min(_FIRST_RATE * alone, demand)
            self.worth = weight / self.rate if is_fair else weight
        if is_fair:
            worth, rate = max(cost, weight / max(total, self.rate / 3)), total or self.rate
        elif floor:
            worth, rate = max(cost, weight), max(total, floor)
        else:
            worth, rate = weight, max(total, min(_LEAST_RATE * alone, demand))
        if total >= demand * (1 - 1e-6):
            worth = max(cost, _LEAST_WORTH * worth)
        self.worth *= (worth / self.worth) ** _ADAPTATION
        self.rate *= (rate / self.rate) ** _ADAPTATION

    def of_resources(
        self, mean: Floats, present: Floats, most: Floats, price: Floats, held: Floats
    ) -> tuple[Floats, Floats]:
        """Each resource's scale of prices, and the slope of the bid for it.

        What a bit takes of it is `present` over all routes, and `most` on any one. `mean` is moved
        towards the former.
        """
        approach(mean, present, _ADAPTATION, first=0.0 if (mean > 0).any() else present)
        # A minor route may take so much of one resource that a far lower price would decide it.
        price_scale = _OWN_PRICE * price + (1 - _OWN_PRICE) * self.worth / most.clip(mean.sum())
        typical = mean.sum() / np.count_nonzero(mean > 1e-3 * mean.max())
        amount = self.rate * (mean + _UNUSED * typical) + held
        return price_scale, _ELASTICITY[self._terms.is_fair] * amount / price_scale


def approach(mean: Floats, target: Floats, part: float, first: Floats | float) -> None:
    """Move a running mean, in place. Where it is NaN, it starts from `first`."""
    mean[:] = np.where(np.isnan(mean), first, mean)
    mean += part * (target - mean)
