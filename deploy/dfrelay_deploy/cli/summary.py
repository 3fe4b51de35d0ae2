"""A result as a person reads it on a terminal."""

from collections import defaultdict

from rich import box
from rich.console import Console
from rich.table import Table

from dfrelay.errors import listed
from dfrelay.model.link import to_db
from dfrelay.model.scenario import Scenario
from dfrelay.results.result import LinkResult, NetworkStatus, Result

_MOST_STREAMS = 100
# Below this part of its stream's rate, a link that is not admitted is left out of the table.
_WORTH_A_ROW = 0.01


def plain_console(*, stderr: bool = False) -> Console:
    """Names stay text: nothing in them is read as markup."""
    console = Console(stderr=stderr, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


def show(
    console: Console, scenario: Scenario, result: Result, without_relays: float | None
) -> None:
    console.print(_table(scenario, result))
    if len(result.streams) > _MOST_STREAMS:
        console.print(f"and {len(result.streams) - _MOST_STREAMS} more streams: see --json")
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
    lines["converged" if result.converged else "NOT CONVERGED"] = (
        f"proven gap {result.gap:.1e} (bound {result.upper_bound:.5g}) "
        f"after {result.rounds} rounds of {result.method}"
    )
    if traffic := result.traffic:
        lines["control channel"] = (
            f"{traffic.virtual_seconds:.3f} virtual seconds, "
            f"{traffic.messages:,} messages, {traffic.bytes:,} bytes"
        )
    for label, text in lines.items():
        console.print(f"{label:<17}{text}", soft_wrap=True)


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


def _table(scenario: Scenario, result: Result) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False, collapse_padding=True)
    table.caption_justify = "left"
    for heading in ("stream", "route", "bit/s/Hz", "via", "share", "source dBm", "relay dBm"):
        justify = "left" if heading in ("stream", "route", "via") else "right"
        table.add_column(heading, justify=justify, overflow="fold")  # type: ignore[arg-type]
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
