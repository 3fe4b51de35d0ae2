"""From the traffic that sources want to traffic that fits."""

import numpy as np

from dfrelay.model.mesh import NONE, Mesh
from dfrelay.model.rates import Floats
from dfrelay.optimise.routing.proof import Spectrum
from dfrelay.optimise.routing.routes import Traffic, stream_rates


def fit_traffic(mesh: Mesh, spectrum: Spectrum, wanted: Traffic) -> tuple[Traffic, Floats]:
    """The traffic, and each cell's share.

    Each route shrinks by as much as its most overloaded resource must, and floors shrink last.
    """
    links, cells, nodes = mesh.links, len(mesh.cells), len(mesh.nodes)
    least = np.bincount(links.cell, minlength=cells).astype(float) * mesh.min_share
    if not wanted:
        return {}, least
    stream, rate = np.array([route.stream for route in wanted]), np.array(list(wanted.values()))
    total = stream_rates(mesh, zip(stream.tolist(), rate.tolist(), strict=True))[stream]
    rate = rate * np.minimum(mesh.demand[stream] / total, 1)
    floor = rate * np.minimum(mesh.floor[stream] / np.minimum(total, mesh.demand[stream]), 1)

    route = np.repeat(np.arange(len(rate)), [len(each.legs) for each in wanted])
    numbers, efficiency, *powers = np.array([leg for each in wanted for leg in each.legs]).T
    link = numbers.astype(np.intp)
    share_per_bit: Floats = (1 + (links.relay[link] != NONE)) / efficiency

    def paid_share_per_bit(rates: Floats) -> Floats:
        """A link holds `min_share` anyway, and its cell pays only for what is beyond that."""
        share = np.bincount(link, share_per_bit * rates[route])[link]
        paid: Floats = 1 - mesh.min_share / share.clip(mesh.min_share + 1e-300)
        return paid * share_per_bit

    # What a bit of each route takes of each cell, each budget and each group.
    usage = np.zeros((len(rate), cells + nodes + 1))
    np.add.at(usage, (route, links.cell[link]), paid_share_per_bit(rate))
    for ends, milliwatts in zip((links.sender[link], links.relay[link]), powers, strict=True):
        place = np.where(ends == NONE, NONE, cells + ends)
        np.add.at(usage, (route, place), milliwatts / efficiency / mesh.budget[ends])
    groups = [list(group) for group in spectrum.groups]
    usage = np.column_stack([usage[:, :NONE], *(usage[:, group].sum(axis=1) for group in groups)])
    group_room = np.array(list(spectrum.groups.values())) - [least[g].sum() for g in groups]
    room = np.r_[spectrum.cells - least, np.ones(nodes), group_room].clip(0)

    def shrunk(rates: Floats, room: Floats) -> Floats:
        fits = room / np.maximum(rates @ usage, room + 1e-300)
        tightest: Floats = np.where(usage > 0, fits, 1.0).min(axis=1)
        return rates * tightest

    first = shrunk(floor, room)
    rate = first + shrunk(rate - floor, (room - first @ usage).clip(0))
    paid = np.bincount(links.cell[link], paid_share_per_bit(rate) * rate[route], cells)
    traffic = {each: rate for each, rate in zip(wanted, rate.tolist(), strict=True) if rate}
    return traffic, least + paid
