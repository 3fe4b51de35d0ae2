"""What a bit costs on each link, at the SNR and the powers that make it cheapest."""

from typing import NamedTuple

import numpy as np

from dfrelay.model.mesh import NONE, Mesh
from dfrelay.model.rates import LN2, Floats

# Power is never quite free or out of reach, so that no formula has to treat infinity apart.
_NO_PEAK = 1e100


class Prices(NamedTuple):
    share: Floats
    """Of the whole band, for each link: its cell's ω, less what `min_share` gives it anyway."""
    power: Floats
    """Of a mean mW, for each node: μ over its budget."""


class Operation(NamedTuple):
    """How each link runs while it sends. One that can carry nothing has the efficiency 0."""

    efficiency: Floats
    """Bit/s/Hz while the sender sends. A relay then sends for as long again."""
    sender_mw: Floats
    relay_mw: Floats


def link_costs(mesh: Mesh, prices: Prices, peak: Floats) -> tuple[Floats, Operation]:
    links = mesh.links
    relayed = links.relay != NONE
    peak = np.minimum(peak, _NO_PEAK)
    time_price = prices.share * (1 + relayed)
    mu, nu = prices.power[links.sender], prices.power[links.relay] * relayed
    sender_peak, relay_peak = peak[links.sender], peak[links.relay] * relayed
    sd, sr, rd = (np.maximum(gain, 1e-100) for gain in (links.sd, links.sr, links.rd))
    most = np.minimum(links.sr * sender_peak, links.sd * sender_peak + links.rd * relay_peak)
    relay_first = relayed & (nu * sd < mu * rd)

    def run_at(snr: Floats) -> tuple[Floats, Operation]:
        """The relay must decode, and the two signals add up at the receiver: equation (2)."""
        at_least = np.maximum(snr / sr, (snr - links.rd * relay_peak) / sd * (links.sd > 0))
        sender_mw = np.minimum(np.where(relay_first, at_least, snr / sd), sender_peak)
        relay_mw = ((snr - links.sd * sender_mw) / rd).clip(0, relay_peak)
        efficiency = mesh.rate_model.nats(snr) / LN2
        spent = time_price + mu * sender_mw + nu * relay_mw
        cost = np.divide(spent, efficiency, out=np.full_like(spent, np.inf), where=efficiency > 0)
        return cost, Operation(efficiency, sender_mw, relay_mw)

    # The price of SNR is that of the cheaper sender until its peak, and then that of the other.
    relay_ratio = (sr - sd) / rd
    price = np.where(relay_first, (mu + nu * relay_ratio) / sr, mu / sd)
    snr = mesh.rate_model.cheapest_snr(time_price, price, most)
    if relayed.any():
        relay_spent = sr * relay_peak / np.maximum(relay_ratio, 1e-100)
        knee = np.where(relay_first, relay_spent, sd * sender_peak)
        dearer = np.where(relay_first, mu / sd, nu / rd)
        beyond = time_price - (dearer - price) * np.minimum(knee, snr)
        past_knee = np.maximum(mesh.rate_model.cheapest_snr(beyond, dearer, most), knee)
        snr = np.where(relayed & (snr > knee), past_knee, snr)
    return run_at(snr)
