"""The closed forms of the paper's Lemmas 1 and 2, corrected as docs/algorithm.md lists.

Each link maximises  weight · rate − μ·Ps − ν·Pr − (c/2)·|P − Q|²  over P ≥ 0: (16) and (17).
"""

from typing import NamedTuple

import numpy as np

from dfrelay.model.network import TINY
from dfrelay.model.rates import LN2, Floats


class Subproblem(NamedTuple):
    """A direct link has sr = sd, and zero for rd and for the relay's centre and price."""

    time: Floats
    """The share, halved for a relayed link."""
    weight: Floats
    c: Floats
    sd: Floats
    sr: Floats
    rd: Floats
    source_centre: Floats
    relay_centre: Floats
    source_price: Floats
    relay_price: Floats

    def best_power(self, gain: Floats, free: Floats) -> Floats:
        """Lemma 1, or (18) and (19). `free` = Q − price/c is the best power for a worthless rate.

        It is the larger root of  (P − free)·(time + gain·P) = weight·time·gain / (c·ln 2), taken
        in whichever form does not cancel.
        """
        pull = self.weight * self.time * gain / (self.c * LN2)
        linear = self.time - gain * free
        root = np.hypot(self.time + gain * free, 2 * np.sqrt(gain * pull))
        rising = linear >= 0
        numerator = np.where(rising, 2 * (pull + free * self.time), root - linear)
        denominator = np.where(rising, linear + root, 2 * gain)
        return np.maximum(numerator, 0) / np.maximum(denominator, TINY)

    def best_powers(self) -> tuple[Floats, Floats]:
        """Lemma 2: source and relay power, from the first case whose answer fits its condition."""
        source_free = self.source_centre - self.source_price / self.c
        relay_free = self.relay_centre - self.relay_price / self.c
        ratio = (self.sr - self.sd) / np.maximum(self.rd, TINY)

        # Case 1, equation (22): the hop to the relay is the bottleneck.
        source_1, relay_1 = self.best_power(self.sr, source_free), np.maximum(relay_free, 0)

        # Case 2, equations (23) to (25): the destination is. Only power along (sd, rd) reaches it.
        gain = np.hypot(self.sd, self.rd)
        cos, sin = self.sd / (gain + TINY), self.rd / (gain + TINY)
        along = self.best_power(gain, cos * source_free + sin * relay_free)
        across = sin * source_free - cos * relay_free
        source_2, relay_2 = cos * along + sin * across, sin * along - cos * across
        source_2 = np.where(relay_2 < 0, self.best_power(self.sd, source_free), source_2)
        relay_2 = np.maximum(relay_2, 0)

        # Case 3, equation (26): both are, so the power lies along (1, ratio).
        length = np.hypot(1, ratio)
        free = (source_free + ratio * relay_free) / length
        source_3 = self.best_power(self.sr / length, free) / length

        first, second = relay_1 >= ratio * source_1, relay_2 < ratio * source_2
        return (
            np.where(first, source_1, np.where(second, source_2, source_3)),
            np.where(first, relay_1, np.where(second, relay_2, ratio * source_3)),
        )
