"""The classical three-layer proximal point method, which the paper measures Algorithm A against.

It is Algorithm A with one more loop: the auxiliary powers Q wait until the prices have settled.
The test for that takes every price in the network, so no agent could run it.
"""

from dataclasses import dataclass

import numpy as np

from dfrelay.model.network import Prices
from dfrelay.model.rates import Floats
from dfrelay.optimise.methods.base import Iterate, Start
from dfrelay.optimise.methods.proximal import Proximal, ProximalIterate

# The paper's rule: ‖ν(k+1) − ν(k)‖₂ ≤ 0.01‖ν(k)‖₂.
_SETTLED = 0.01


@dataclass(frozen=True)
class Classical(Proximal):
    def start(self, start: Start) -> Iterate:
        return _ClassicalIterate(start, self)


class _ClassicalIterate(ProximalIterate):
    def step(self, prices: Prices) -> None:
        old, new = self._per_milliwatt(self.prices), self._per_milliwatt(prices)
        if np.linalg.norm(new - old) <= _SETTLED * np.linalg.norm(old):
            super().step(prices)
        else:
            self.prices = prices

    def _per_milliwatt(self, prices: Prices) -> Floats:
        """The paper's ν: one price for each transmitter, and not for its whole budget."""
        network, relayed = self.network, self.network.relayed
        sources = network.sources.max(prices.source / network.source_mw)
        relays = network.relays.max(prices.relay[relayed] / network.relay_mw[relayed])
        return np.concatenate([sources, relays])
