"""The price at which a demand meets its budget, found for many independent owners at once."""

from collections.abc import Callable

import numpy as np

from dfrelay.model.network import TINY
from dfrelay.model.rates import Floats

MAX_PRICE = 1e90

_LOG_RANGE = 200.0  # Wider than any SNR needs, and narrow enough that no product overflows.
_PURE_NEWTON_STEPS = 8  # Then every other step bisects, which is slower but cannot cycle.
_MOST_STEPS = 140  # Enough for those bisections to close the bracket.


def clearing_price(
    demand: Callable[[Floats], tuple[Floats, Floats]], guess: Floats, tolerance: float
) -> Floats:
    """The price at which each owner's demand is 1, or 0 where it stays below 1.

    `demand(price)` returns the demand, which must fall as the price rises, and how fast it falls
    with the price's logarithm. Its last call is at the price that is returned, or next to 0.

    This is Newton's method on the logarithms, inside a bracket: alone it sticks at low SNR, where
    demand is nearly a step. An owner stops moving once it is done, so its answer does not depend
    on which others are solved beside it.
    """
    x = np.log(np.maximum(guess, TINY)).clip(-_LOG_RANGE, _LOG_RANGE)
    low, high = np.full_like(x, -_LOG_RANGE - 1), np.full_like(x, _LOG_RANGE)
    for step in range(_MOST_STEPS):
        total, fall = demand(np.exp(x))
        total = total + TINY
        excess = np.log(total)
        searching = np.abs(excess) > tolerance
        if not searching.any():
            break
        low, high = np.where(excess > 0, x, low), np.where(excess > 0, high, x)
        searching &= (high - low > 1e-13) & (high > -_LOG_RANGE)
        if not searching.any():
            break
        # Where demand is flat, the search widens downwards from the guess.
        newton = np.maximum(excess / np.maximum(fall / total, 1e-200), -(4.0 ** min(step - 1, 9)))
        # Upwards the step is linear in the price, which is how a price leaves 0.
        ahead = np.maximum(x + np.minimum(newton, np.log1p(np.abs(newton))), -_LOG_RANGE)
        trusted = (low < ahead) & (ahead < high) & (step < _PURE_NEWTON_STEPS or step % 2 == 0)
        x = np.where(searching, np.where(trusted, ahead, (low + high) / 2), x)
    return np.where(x > -_LOG_RANGE, np.exp(x), 0.0)
