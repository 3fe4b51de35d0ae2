"""A result as Prometheus metrics. docs/monitor.md lists them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily
from prometheus_client.registry import Collector

from dfrelay.model.scenario import Scenario
from dfrelay.plan import slots
from dfrelay.results.result import AgentStatus, Result
from dfrelay_coordinator.monitor.power import powers


@dataclass(frozen=True)
class Metrics(Collector):
    scenario: Scenario
    result: Result

    def collect(self) -> Iterator[Metric]:
        assert self.result.network, "only a running network is scraped"
        yield from _whole(self.result, self.result.network.bound_holds)
        yield from _parts(self.scenario, self.result)
        yield from _agents(self.result.network.agents)


def _whole(result: Result, bound_holds: bool) -> Iterator[Metric]:
    about = {"scenario": result.name, "method": result.method, "objective": result.objective}
    yield InfoMetricFamily("dfrelay", "What is running.", about)
    for name, text, value in (
        ("converged", "1 if the answering agents are within the gap.", result.converged),
        ("bound_holds", "1 if every agent answers and is up to date.", bound_holds),
        ("rounds", "The furthest round of any control node.", result.rounds),
        ("total_rate", "The sum of the stream rates, in bit/s/Hz.", result.total_rate),
        ("value", "The objective: a weighted sum or geometric mean of rates.", result.value),
        ("upper_bound", "The proven bound on the objective.", result.upper_bound),
        ("gap", "The relative gap between the objective and its bound.", result.gap),
        ("plan_total_rate", "The slot plan's total, in bit/s/Hz.", result.plan.total_rate),
    ):
        yield GaugeMetricFamily(f"dfrelay_{name}", text, value)


def _parts(scenario: Scenario, result: Result) -> Iterator[Metric]:
    rates = {name: stream.rate for name, stream in result.streams.items()}
    yield _gauge("stream_rate", "A stream's rate, in bit/s/Hz.", "stream", rates)
    text = "A link's rate in the slot plan, in bit/s/Hz. A direct link has an empty relay."
    links = GaugeMetricFamily("dfrelay_plan_link_rate", text, labels=["stream", "relay"])
    for link in result.plan.links:
        links.add_metric([link.stream, link.relay or ""], link.rate)
    yield links
    yield _gauge("share", "A control node's part of the band.", "control", result.shares)
    yield _gauge("share_price", "What more of the band is worth.", "control", result.share_prices)
    held = {name: slots.from_ranges(runs).bit_count() for name, runs in result.plan.cells.items()}
    yield _gauge("plan_slots", "The slots that a control node holds.", "control", held)
    power = powers(scenario, result.plan)
    used = {name: each.used_mw / 1000 for name, each in power.items()}
    yield _gauge("power_watts", "A transmitter's average power in the slot plan.", "node", used)
    budgets = {name: each.budget_mw / 1000 for name, each in power.items()}
    yield _gauge("power_budget_watts", "A transmitter's budget.", "node", budgets)


def _agents(agents: Mapping[str, AgentStatus]) -> Iterator[Metric]:
    labels = ["agent", "role"]
    families: tuple[GaugeMetricFamily | CounterMetricFamily, ...] = (
        GaugeMetricFamily("dfrelay_agent_up", "1 if it answers.", labels=labels),
        GaugeMetricFamily("dfrelay_agent_silence_seconds", "Since it was heard.", labels=labels),
        GaugeMetricFamily("dfrelay_agent_rounds", "Its latest round.", labels=labels),
        GaugeMetricFamily("dfrelay_agent_problems", "How many it reports.", labels=labels),
        CounterMetricFamily("dfrelay_agent_dropped_messages", "Those it refused.", labels=labels),
    )
    for name, agent in agents.items():
        values = (
            not agent.silent,
            agent.heard_seconds_ago,
            agent.rounds,
            len(agent.problems),
            agent.dropped_messages,
        )
        for family, value in zip(families, values, strict=True):
            if value is not None:
                family.add_metric([name, agent.role], value)
    yield from families


def _gauge(name: str, text: str, label: str, values: Mapping[str, float]) -> Metric:
    family = GaugeMetricFamily(f"dfrelay_{name}", text, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family
