"""A result as a person reads it on a terminal."""

from collections import defaultdict
from collections.abc import Iterator

from rich import box
from rich.console import Console
from rich.table import Table

from dfrelay.errors import listed
from dfrelay.model.link import to_db
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.settings import Settings
from dfrelay.results.result import LinkResult, NetworkStatus, Result

_MOST_STREAMS = 100
# Below this part of its stream's rate, a link that is not admitted is left out of the table.
_WORTH_A_ROW = 0.01
_MOST_LIMITS = 3
_NEAR = Settings().gap
_FAR_ABOVE_DB = 6  # Few amplifiers have more headroom than this.


def plain_console(*, stderr: bool = False) -> Console:
    """Names stay text: nothing in them is read as markup."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def show(
    console: Console, scenario: Scenario, result: Result, without_relays: float | None
) -> None:
    is_mesh = result.plan.streams is not None
    console.print(_routes_table(scenario, result) if is_mesh else _table(scenario, result))
    if len(result.streams) > _MOST_STREAMS:
        console.print(f"and {len(result.streams) - _MOST_STREAMS} more streams: see --json")
    lines = _mesh_lines(result) if is_mesh else _paper_lines(result, without_relays)
    lines |= _reasons(scenario, result)
    verdict = "converged" if result.converged else "NOT CONVERGED"
    lines["FLOORS NOT MET" if result.floors and not result.floors.met else verdict] = (
        f"proven gap {result.gap:.1e} (bound {_rate(result, result.upper_bound, 5)}) "
        f"after {result.rounds} round{'s' * (result.rounds != 1)} of {result.method}"
    )
    if traffic := result.traffic:
        lines["control channel"] = (
            f"{traffic.virtual_seconds:.3f} virtual seconds, "
            f"{traffic.messages:,} messages, {traffic.bytes:,} bytes"
        )
    for label, text in lines.items():
        console.print(f"{label:<17}{text}", soft_wrap=True)


def _unit(result: Result) -> str:
    return "Mbit/s" if result.bandwidth_mhz else "bit/s/Hz"


def _rate(result: Result, rate: float, digits: int = 4) -> str:
    return f"{rate * (result.bandwidth_mhz or 1):.{digits}g}"


def _mesh_lines(result: Result) -> dict[str, str]:
    plan, unit = result.plan, _unit(result)
    lines = {"on the air": f"{_rate(result, plan.total_rate)} {unit} in all, in {plan.slots} slots"}
    if result.objective == "proportional-fair":
        lines["geometric mean"] = f"{_rate(result, plan.value)} {unit}"
    elif abs(plan.value - plan.total_rate) > 1e-9 * plan.total_rate:
        lines["weighted sum"] = f"{_rate(result, plan.value)} {unit}"
    # A plan that misses a floor may carry more than the optimum, which does not.
    comparable = result.value and (result.floors is None or result.floors.met)
    part = f", of which the plan delivers {plan.value / result.value:.1%}" if comparable else ""
    label = "optimum" if result.converged or result.gap <= _NEAR else "best so far"
    return lines | {label: f"{_rate(result, result.value)} {unit}{part}"}


def _reasons(scenario: Scenario, result: Result) -> dict[str, str]:
    lines = {}
    if limits := result.limits:
        scarce = [(part, f"the spectrum of {listed(cells, 4)}") for cells, part in limits.spectrum]
        scarce += [(part, f"the power budget of {node}") for node, part in limits.budgets]
        most = [
            f"{what} ({part:.0%})" for part, what in sorted(scarce, reverse=True)[:_MOST_LIMITS]
        ]
        lines["limited by"] = "; ".join(most) or "the demands"
        changes = {"power": "1 dB more power at {}", "floor": "a tenth off the floor of {}"}
        tried = [
            f"{changes[e.change].format(e.name)}: at least {e.gain:+.2%}" for e in limits.levers
        ]
        lines |= {"would help": "; ".join(tried)} if tried else {}
    if members := result.cells:
        lines["cells"] = listed((f"{cell} [{listed(own)}]" for cell, own in members.items()), 6)
    served = {link.stream for link in result.plan.links}
    starved = limits.starved if limits else [name for name in result.streams if name not in served]
    if starved and result.floors and result.floors.part < 1 - 1e-6:
        lines["gets nothing"] = f"{listed(starved)}; the floors take all that there is"
    elif starved and result.objective == "sum-rate" and not result.network:
        floor = "a floor (min_mbps) or " * (scenario.file.format > 1)
        cure = f"{floor}--objective proportional-fair gives each stream with a route a part"
        lines["gets nothing"] = f"{listed(starved)}; {cure}"
    if (burst := max(_bursts(scenario, result), default=(0, "")))[0] > _FAR_ABOVE_DB:
        lines["no peak given"] = (
            f"{burst[1]} sends {burst[0]:.0f} dB above its budget in its slots; "
            "if the radio cannot, give it peak_dbm"
        )
    return lines


def _bursts(scenario: Scenario, result: Result) -> Iterator[tuple[float, str]]:
    """By how many dB the nodes with no peak exceed their budgets while they send."""
    for link in result.plan.links:
        stream = scenario.file.streams.get(link.stream)
        sender = link.sender or (stream and stream.source)
        for name, phase in ((sender, link.source_phase), (link.relay, link.relay_phase)):
            node = scenario.file.nodes.get(name or "")
            if name and node and phase and node.peak_dbm is None:
                yield phase.sending_dbm - node.mean_dbm, name


def _paper_lines(result: Result, without_relays: float | None) -> dict[str, str]:
    lines = {"total rate": f"{result.total_rate:.4f} bit/s/Hz"}
    in_objective = ""
    if result.objective == "proportional-fair":
        in_objective = " in the geometric mean"
        lines["geometric mean"] = f"{result.value:.4g} bit/s/Hz"
    elif abs(result.value - result.total_rate) > 1e-9 * result.total_rate:
        in_objective = " in the weighted sum"
        lines["weighted sum"] = f"{result.value:.4f}"
    if without_relays is not None:
        gain = f"{result.value / without_relays - 1:+z.1%}" if without_relays else "all of it"
        lines["gain from relays"] = f"{gain}{in_objective} (without them: {without_relays:.4g})"
    lines["shares"] = listed(f"{name} {share:.3f}" for name, share in result.shares.items())
    plan = result.plan
    lines["slot plan"] = f"{plan.total_rate:.4f} bit/s/Hz in {plan.slots} slots"
    return lines


def network_problems(status: NetworkStatus) -> list[str]:
    lines = []
    for name, agent in status.agents.items():
        if agent.silent:
            ago = agent.heard_seconds_ago
            lines.append(f"{name} does not answer" + (f": silent for {ago:.0f} s" if ago else ""))
        lines += [f"{name}: {problem}" for problem in agent.problems]
    lines += [f"stale: {line}" for line in status.stale]
    if not status.bound_holds:
        lines.append("the bound covers only what the answering agents see, not the whole scenario")
    return lines


def _empty_table(*headings: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.caption_justify = "left"
    for heading in headings:
        justify = "left" if heading in ("stream", "route", "via") else "right"
        table.add_column(heading, justify=justify, overflow="fold")  # type: ignore[arg-type]
    return table


def _routes_table(scenario: Scenario, result: Result) -> Table:
    """What arrives. A cooperating relay stands in brackets between the nodes that it helps."""
    table = _empty_table("stream", _unit(result), "floor", "route", "carries")
    for name, stream in list((result.plan.streams or {}).items())[:_MOST_STREAMS]:
        floor = scenario.file.streams[name].min_mbps
        head = [name, _rate(result, stream.rate), f"{floor:g}" if floor else ""]
        if not stream.routes:
            table.add_row(*head, "-")
        for route in stream.routes or ():
            hops = zip(route.relays, route.nodes[1:], strict=True)
            path = "".join(f" ({relay})" * bool(relay) + f" > {node}" for relay, node in hops)
            table.add_row(*head, route.nodes[0] + path, _rate(result, route.rate))
            head = ["", "", ""]
    return table


def _table(scenario: Scenario, result: Result) -> Table:
    table = _empty_table("stream", "route", "bit/s/Hz", "via", "share", "source dBm", "relay dBm")
    shown: dict[str, list[LinkResult]] = defaultdict(list)
    for link in result.links:
        if link.admitted or link.rate > _WORTH_A_ROW * result.streams[link.stream].rate:
            shown[link.stream].append(link)
    for name, stream in list(scenario.file.streams.items())[:_MOST_STREAMS]:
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
