"""A proven upper bound on the optimum, from any non-negative power prices.

A link's rate doubles when its share and powers double. So once power is paid for, a link earns a
fixed profit φ for each unit of share, and the Lagrangian dual has a closed form:

    bound = Σμ + Σν + min_share · Σφ + Σ_cells (β − floor) · (the best φ in the cell)
"""

import numpy as np

from dfrelay.network import LN2, TINY, Allocation, Floats, Network, Prices


def profits(network: Network, weight: Floats, prices: Prices) -> Floats:
    """φ: the most that each link can earn with a unit of share, after paying for its power."""
    balanced = _per_snr(prices.source + network.relay_ratio * prices.relay, network.first_hop)
    relay_silent = _per_snr(prices.source, network.sd)
    q = (np.minimum(balanced, relay_silent) * LN2 / weight).clip(TINY, 1)
    return weight * network.duty * (q - 1 - np.log(q)) / LN2  # type: ignore[no-any-return]


def _per_snr(price: Floats, gain: Floats) -> Floats:
    """No amount of power crosses a zero gain, even when the power is free."""
    return np.divide(price, gain, out=np.full_like(price, np.inf), where=gain > 0)


def spectrum_worth(network: Network, profit: Floats, cell_shares: Floats) -> float:
    """The most that the links can earn with these shares."""
    pool = np.maximum(cell_shares - network.floor, 0)
    return float(network.min_share * profit.sum() + pool @ network.cells.max(profit))


def power_bill(allocation: Allocation, prices: Prices) -> float:
    """Over all cells this is Σμ + Σν, since a transmitter with a price spends its whole budget."""
    return float(prices.source @ allocation.source_power + prices.relay @ allocation.relay_power)


def relative_gap(value: float, bound: float) -> float:
    return max(1 - value / bound, 0.0) if bound > 0 else 0.0
