"""A result's streams as a table: routes for a mesh, and links for the paper's networks."""

from collections import defaultdict

from rich import box
from rich.table import Table

from dfrelay.model.link import to_db
from dfrelay.model.scenario import Scenario
from dfrelay.results.result import LinkResult, NetworkStatus, Result

MOST_STREAMS = 100
# Below this part of its stream's rate, a link that is not admitted is left out of the table.
_WORTH_A_ROW = 0.01
_OF_TEXT = (
    "stream",
    "method",
    "system",
    "route",
    "via",
    "link",
    "state",
    "node",
    "addresses",
    "subnets",
)
_FLOOR_VERDICTS = {True: "met", False: "MISSED", None: ""}


def unit_of(result: Result) -> str:
    return "Mbit/s" if result.bandwidth_mhz else "bit/s/Hz"


def in_unit(result: Result, rate: float, digits: int = 4) -> str:
    return f"{rate * (result.bandwidth_mhz or 1):.{digits}g}"


def figure(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{float(f'{value:.{digits}g}'):g}"


def percent(part: float | None) -> str:
    return "" if part is None else f"{part:.1%}"


def empty_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.caption_justify = "left"
    for heading in headings:
        justify = "left" if heading in _OF_TEXT else "right"
        table.add_column(heading, justify=justify, overflow="fold")  # type: ignore[arg-type]
    return table


def routes_table(scenario: Scenario, result: Result) -> Table:
    """What arrives. A cooperating relay stands in brackets between the nodes that it helps."""
    table = empty_table("stream", unit_of(result), "floor", "route", "carries")
    for name, stream in list((result.plan.streams or {}).items())[:MOST_STREAMS]:
        floor = scenario.file.streams[name].min_mbps
        head = [name, in_unit(result, stream.rate), f"{floor:g}" if floor else ""]
        if not stream.routes:
            table.add_row(*head, "-")
        for route in stream.routes or ():
            hops = zip(route.relays, route.nodes[1:], strict=True)
            path = "".join(f" ({relay})" * bool(relay) + f" > {node}" for relay, node in hops)
            table.add_row(*head, route.nodes[0] + path, in_unit(result, route.rate))
            head = ["", "", ""]
    return table


def packets_table(result: Result) -> Table:
    """What the forwarders have counted in the last few seconds."""
    headings = "offered", "delivered", "floor", "promised", "loss", "queueing, ms"
    table = empty_table("stream", *headings)
    for name, each in list((result.measured or {}).items())[:MOST_STREAMS]:
        rates = figure(each.offered_mbps, 4), figure(each.goodput_mbps, 4)
        owed = _FLOOR_VERDICTS[each.floor_met], figure(each.promised_mbps, 4)
        table.add_row(name, *rates, *owed, percent(each.loss), figure(each.queueing_ms))
    return table


def radio_links_table(result: Result) -> Table:
    """Those that are in trouble come first, and then those that carry traffic."""
    table = empty_table("link", "state", "signal, dBm", "mode, Mbit/s", "loss", "attempts")
    links = sorted(result.radio_links or (), key=lambda e: (e.state == "up", e.attempts is None))
    for each in links[:MOST_STREAMS]:
        radio = figure(each.signal_dbm), figure(each.phy_mbps, 4)
        ends = f"{each.sender} > {each.receiver}"
        table.add_row(ends, each.state, *radio, percent(each.loss), figure(each.attempts))
    if len(links) > MOST_STREAMS:
        table.caption = f"and {len(links) - MOST_STREAMS} more links: see --json"
    return table


def addresses_table(network: NetworkStatus) -> Table:
    """Where the control plane is on the air, it also shows who runs what, and each clock."""
    agents = network.agents
    is_on_air = any(each.host or each.clock_error_us is not None for each in agents.values())
    table = empty_table("node", "addresses", "subnets", *["runs", "clock, µs"] * is_on_air)
    hosts = [(name, agent) for name, agent in agents.items() if agent.addresses]
    for name, agent in hosts[:MOST_STREAMS]:
        guests = ", ".join(seat for seat, each in agents.items() if each.host == name)
        error = "" if agent.clock_error_us is None else f"±{agent.clock_error_us}"
        row = name, ", ".join(agent.addresses), ", ".join(agent.subnets)
        table.add_row(*row, *[guests, error] * is_on_air)
    return table


def links_table(scenario: Scenario, result: Result) -> Table:
    table = empty_table("stream", "route", "bit/s/Hz", "via", "share", "source dBm", "relay dBm")
    shown: dict[str, list[LinkResult]] = defaultdict(list)
    for link in result.links:
        if link.admitted or link.rate > _WORTH_A_ROW * result.streams[link.stream].rate:
            shown[link.stream].append(link)
    for name, stream in list(scenario.file.streams.items())[:MOST_STREAMS]:
        head = [name, f"{stream.source} > {stream.destination}", f"{result.streams[name].rate:.4f}"]
        if not shown[name]:
            table.add_row(*head, "-")
        for link in shown[name]:
            via = (link.relay or "direct") + ("" if link.admitted else " *")
            relay = f"{to_db(link.relay_mw):z.1f}" if link.relay_mw else ""
            table.add_row(*head, via, f"{link.share:.4f}", f"{to_db(link.source_mw):z.1f}", relay)
            head = ["", "", ""]
            if not link.admitted:
                table.caption = "* held at min_share, so not admitted"
    return table
