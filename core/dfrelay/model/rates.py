"""How a rate follows from an SNR. The paper's closed forms, in `optimise`, assume Shannon's."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
LN2 = math.log(2)


class RateModel(Protocol):
    def nats(self, snr: Floats) -> Floats:
        """The spectral efficiency while a link sends, in nat/s/Hz."""


class Shannon:
    def nats(self, snr: Floats) -> Floats:
        return np.log1p(snr)
