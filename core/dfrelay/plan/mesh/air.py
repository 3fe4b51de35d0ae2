"""What arrives when every booking sends: each slot is decoded at SNR / max(margin, 1 + I).

I is the interference of every other sender in that slot, in units of the noise.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_matrix

from dfrelay.model.mesh import NO_PEAK, NONE, Mesh
from dfrelay.model.network import Indices
from dfrelay.model.rates import LN2, Floats
from dfrelay.plan import slots
from dfrelay.plan.mesh.rounding import Booking, Flow

_POWER_STEPS = 6  # Each louder sender makes others louder. More steps save a few more slots.
_HEADROOM = 1.05  # On a raised power, so that the next step's interference does not undo it.


class Reception(NamedTuple):
    rate: float
    """In bit/s/Hz of the whole frame."""
    efficiency: float
    """Of the mode that delivers the most, or the mean with Shannon's rate."""
    worst: float
    """The most by which interference exceeds the margin in any slot, as a factor."""
    disturber: int
    """The cell of the loudest other sender in that slot, or NONE."""


def receive(
    mesh: Mesh, bookings: Sequence[Booking], frame: int, *, adapt: bool = True
) -> list[Reception]:
    """With `adapt`, each booking takes the mode that delivers most. Otherwise it keeps its own."""
    air, links = _Air(mesh, bookings, frame), mesh.links
    most_snr = links.back * np.minimum(mesh.peak[links.receiver], NO_PEAK)
    receptions = []
    for each in bookings:
        if not (own := slots.carrying(each.sender_slots, each.guard)):
            receptions.append(Reception(0.0, 0.0, 1.0, NONE))
            continue
        link = each.link
        sender, relay, receiver = links.sender[link], links.relay[link], links.receiver[link]
        heard = [air.loss(sender, receiver, own)]
        snr = links.sd[link] * each.sender_mw / heard[0][0]
        if relay != NONE:
            heard += [air.loss(sender, relay, own), air.loss(relay, receiver, each.relay_slots)]
            combined = snr + links.rd[link] * each.relay_mw / heard[2][0]
            snr = np.minimum(links.sr[link] * each.sender_mw / heard[1][0], combined)
        efficiency = mesh.rate_model.nats(np.minimum(snr, most_snr[link])) / LN2
        if mesh.rate_model.combines:
            chosen, bits = efficiency.mean(), efficiency.sum()
        else:
            # All slots of a booking use one mode, and those that are too noisy for it are lost.
            modes = set(efficiency) if adapt else {each.efficiency}
            bits, chosen = max((mode * (efficiency >= mode).sum(), mode) for mode in modes)
        worst, disturber = max((float(loss.max()), cell) for loss, cell in heard)
        receptions.append(Reception(float(bits / frame), float(chosen), worst, disturber))
    return receptions


def overcome_interference(mesh: Mesh, bookings: Sequence[Booking], frame: int) -> list[Reception]:
    """Raise the power of each mode that interference would break, as peaks and budgets allow."""
    receptions, sender = receive(mesh, bookings, frame), mesh.links.sender
    spare = mesh.budget.copy()
    for each in bookings:
        spare[sender[each.link]] -= each.sender_mw * each.length / frame
    needed = [each.sender_mw for each in bookings]
    for _ in range(0 if mesh.rate_model.combines else _POWER_STEPS):
        raised = False
        for each, quiet_mw, reception in zip(bookings, needed, receptions, strict=True):
            node, time = sender[each.link], each.length / frame
            most = min(mesh.peak[node], each.sender_mw + spare[node] / (time or 1))
            if each.sender_mw < quiet_mw * reception.worst <= most:
                louder = min(quiet_mw * reception.worst * _HEADROOM, most)
                spare[node] -= (louder - each.sender_mw) * time
                each.sender_mw, raised = louder, True
        if not raised:
            break
        receptions = receive(mesh, bookings, frame)
    return receptions


def deliver(
    mesh: Mesh, flows: Sequence[Flow], capacity: Sequence[float], *, top_up: bool = True
) -> list[Flow]:
    """The flows that fit what each booking carries: those planned and, with `top_up`, the rest."""
    left, demand, rates = list(capacity), mesh.demand.tolist(), [0.0] * len(flows)
    for within_plan in (True, False)[: 1 + top_up]:
        for index, flow in enumerate(flows):
            most = min(demand[flow.stream], *(left[booking] for booking in flow.bookings))
            rate = min(most, flow.rate) if within_plan else most
            if rate > 1e-9 * flow.rate:
                rates[index] += rate
                demand[flow.stream] -= rate
                for booking in flow.bookings:
                    left[booking] -= rate
    return [flow._replace(rate=rate) for flow, rate in zip(flows, rates, strict=True) if rate]


class _Air:
    """The power of every sender in every slot."""

    def __init__(self, mesh: Mesh, bookings: Sequence[Booking], frame: int) -> None:
        self._mesh, phases = mesh, list(_phases(mesh, bookings))
        self._senders: Indices = np.array([node for node, *_ in phases], np.intp)
        self._cells = [cell for _, cell, *_ in phases]
        entries: dict[str, list[float]] = defaultdict(list)
        for index, (*_, milliwatts, mask) in enumerate(phases):
            entries["slot"] += (own := slots.numbers(mask))
            entries["phase"] += [index] * len(own)
            entries["mw"] += [milliwatts] * len(own)
        places = entries["slot"], entries["phase"]
        self._power = csr_matrix((entries["mw"], places), shape=(frame, len(phases)))

    def loss(self, sender: int, receiver: int, mask: slots.Mask) -> tuple[Floats, int]:
        """In each slot, the factor by which 1 + I exceeds the margin; and the cell to blame."""
        # A booking's slots mostly have the same few senders, and only their gains are needed.
        power = self._power[list(slots.numbers(mask))]
        present, place = np.unique(power.indices, return_inverse=True)
        others = self._senders[present]
        gain = self._mesh.gains.per_milliwatt(others, np.full_like(others, receiver))
        heard = power.data * (gain * (others != sender))[place]
        noise = 1 + np.add.reduceat(heard, power.indptr[:-1])
        loss = np.maximum(noise / self._mesh.margin, 1)
        if loss.max() == 1:
            return loss, NONE
        first, past = power.indptr[(slot := loss.argmax()) : slot + 2]
        return loss, self._cells[power.indices[first + heard[first:past].argmax()]]


def _phases(
    mesh: Mesh, bookings: Sequence[Booking]
) -> Iterator[tuple[int, int, float, slots.Mask]]:
    links = mesh.links
    for each in bookings:
        cell = int(links.cell[each.link])
        yield links.sender[each.link], cell, each.sender_mw, each.sender_slots
        if each.relay_slots:
            yield links.relay[each.link], cell, each.relay_mw, each.relay_slots
