"""From a snapshot's arrays to a result with names, milliwatts and a slot plan."""

from collections.abc import Mapping, Set
from typing import NamedTuple

import numpy as np

from dfrelay.errors import listed
from dfrelay.files.schema import gc_paused
from dfrelay.model.entries import MAX_SLOTS
from dfrelay.model.link import LinkKey, to_db
from dfrelay.model.network import Allocation
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.settings import Settings
from dfrelay.optimise.snapshot import Snapshot
from dfrelay.plan import booking
from dfrelay.plan.booking import Bookings
from dfrelay.plan.placement import Placer
from dfrelay.plan.slots import Mask, to_ranges
from dfrelay.results.result import LinkResult, Phase, Plan, PlannedLink, Result, StreamResult

# Rounding to whole slots costs a few percent at most. More than this has a cause to name.
PLAN_SHORTFALL = 0.1


class LivePlan(NamedTuple):
    """The slots that the control nodes of a live network hold and have booked."""

    cell_slots: Mapping[str, Mask]
    bookings: Bookings
    unconfirmed: Set[LinkKey] = frozenset()


@gc_paused()
def build_result(
    scenario: Scenario,
    settings: Settings,
    snapshot: Snapshot,
    live: LivePlan | None = None,
    off_air: Set[LinkKey] = frozenset(),
) -> Result:
    """Without a `live` plan, one is made. The links that are `off_air` count for nothing."""
    network = snapshot.network
    shares = dict(zip(network.cells.names, snapshot.cell_shares.tolist(), strict=True))
    placer = Placer(scenario.slot_groups, scenario.file.slots)
    counts = placer.counts(shares, {})
    cell_slots = placer.place(counts, {}, {})
    booked = live or LivePlan(
        cell_slots,
        booking.book(network, settings.build_objective(), snapshot.allocation, cell_slots, {}),
    )
    plan, capped = _plan(scenario, settings, snapshot, booked, off_air | booked.unconfirmed)
    if off_air:
        silent = np.array([link.key in off_air for link in network.links])
        snapshot = snapshot.silenced(silent, settings.build_objective())
    allocation = snapshot.allocation

    warnings = scenario.warnings + _shortages(scenario, counts, cell_slots)
    if plan.value < (1 - PLAN_SHORTFALL) * snapshot.value:
        if capped:
            cause = f"peak_dbm holds back {listed(capped, 6)}; `solve` optimises for it"
        elif any(cell_slots[name].bit_count() < count for name, count in counts.items()):
            cause = "cells have fewer slots than their shares"
        else:
            cause = "it may still be changing, or need" if live else "it needs"
            cause += f" more than {plan.slots} slots"
        part = plan.value / snapshot.value
        warnings.append(f"the slot plan delivers only {part:.0%} of the allocation: {cause}")

    columns = (
        allocation.share,
        allocation.source_power * network.source_mw,
        allocation.relay_power * network.relay_mw,
        snapshot.rates,
        booking.admitted(network, allocation.share, snapshot.rates),
    )
    rows = zip(network.links, *(column.tolist() for column in columns), strict=True)
    fields = "stream", "relay", "share", "source_mw", "relay_mw", "rate", "admitted"
    rates = dict(zip(network.streams.names, network.streams.sum(snapshot.rates), strict=True))
    source_prices = network.sources.max(snapshot.prices.source).tolist()
    relay_prices = network.relays.max(snapshot.prices.relay[network.relayed]).tolist()
    unused = scenario.shares if settings.fixed_shares else dict.fromkeys(scenario.shares, 0.0)
    return Result(
        name=scenario.name,
        method=settings.method,
        objective=settings.objective,
        converged=snapshot.gap <= settings.gap,
        rounds=snapshot.rounds,
        total_rate=snapshot.rates.sum(),
        value=snapshot.value,
        upper_bound=snapshot.bound,
        gap=snapshot.gap,
        streams={name: StreamResult(rate=rates.get(name, 0.0)) for name in scenario.file.streams},
        links=[
            LinkResult(**dict(zip(fields, (*link.key, *row), strict=True))) for link, *row in rows
        ],
        shares=unused | shares,
        share_prices=dict(zip(network.cells.names, snapshot.share_prices.tolist(), strict=True)),
        power_prices=dict(zip(network.sources.names, source_prices, strict=True))
        | dict(zip(network.relays.names, relay_prices, strict=True)),
        plan=plan,
        warnings=warnings,
    )


def _shortages(
    scenario: Scenario, counts: Mapping[str, int], placed: Mapping[str, Mask]
) -> list[str]:
    short = [
        f"{name} from {count} to {placed[name].bit_count()}"
        for name, count in counts.items()
        if placed[name].bit_count() < count
    ]
    reason = "the shares fit their groups, but no placement of their slots was found"
    if radios := sorted({node for nodes in scenario.shared_radios.values() for node in nodes}):
        reason += f" in which cells that share no group take turns at {listed(radios, 6)}"
    return [f"{reason}, so the plan shrinks {listed(short, 6)}"] if short else []


def _plan(
    scenario: Scenario,
    settings: Settings,
    snapshot: Snapshot,
    booked: LivePlan,
    off_air: Set[LinkKey],
) -> tuple[Plan, list[str]]:
    """The plan, and the transmitters whose peak lowers their power in it."""
    cell_slots, bookings, _ = booked
    network, frame = snapshot.network, scenario.file.slots
    asked = network.within_budgets(booking.as_allocation(network, bookings, frame), snapshot.prices)
    time = network.duty * asked.share
    peak = {name: node.peak_ratio for name, node in scenario.file.nodes.items()}
    # A control node that has missed an `apply` may still use nodes that the scenario has lost.
    ends = [(link.source, link.relay or "") for link in network.links]
    peaks = np.array([peak.get(name, MAX_SLOTS) for pair in ends for name in pair]).reshape(-1, 2).T
    sent = Allocation(
        asked.share,
        booking.under_peak(asked.source_power, time, peaks[0]),
        booking.under_peak(asked.relay_power, time, peaks[1]),
    )
    rates = network.rates(sent) * [link.key not in off_air for link in network.links]
    lowered = [sent.source_power < asked.source_power, sent.relay_power < asked.relay_power]
    capped = {ends[index][side] for side, index in np.argwhere(lowered)}

    def phase(slots: Mask, milliwatts: float) -> Phase:
        average = to_db(milliwatts)
        sending = average + to_db(frame / slots.bit_count())
        return Phase(slots=to_ranges(slots), average_dbm=average, sending_dbm=sending)

    links = [
        PlannedLink(
            stream=link.stream,
            relay=link.relay,
            source_phase=phase(own.source_slots, source * link.source_mw),
            relay_phase=phase(own.relay_slots, relay * link.relay_mw) if link.relay else None,
            rate=rate,
        )
        for link, source, relay, rate in zip(
            network.links, sent.source_power, sent.relay_power, rates, strict=True
        )
        if (own := bookings.get(link.key)) and link.key not in off_air
    ]
    return Plan(
        slots=frame,
        total_rate=rates.sum(),
        value=settings.build_objective().value(network, rates),
        cells={name: to_ranges(mask) for name, mask in cell_slots.items()},
        links=links,
    ), sorted(capped)
