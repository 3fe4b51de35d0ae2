"""What each transmitter spends under the slot plan."""

from collections import defaultdict
from typing import NamedTuple

from dfrelay.model.link import from_db
from dfrelay.model.scenario import Scenario
from dfrelay.results.result import Plan


class Power(NamedTuple):
    """Averages over the frame."""

    used_mw: float
    budget_mw: float


def powers(scenario: Scenario, plan: Plan) -> dict[str, Power]:
    used: dict[str, float] = defaultdict(float)
    for link in plan.links:
        # A control node that has missed an `apply` may still plan a stream that is gone.
        if stream := scenario.file.streams.get(link.stream):
            used[stream.source] += from_db(link.source_phase.average_dbm)
        if link.relay and link.relay_phase:
            used[link.relay] += from_db(link.relay_phase.average_dbm)
    transmitters = {name for link in scenario.links for name in link.transmitters}
    return {
        name: Power(used[name], from_db(node.mean_dbm))
        for name, node in scenario.file.nodes.items()
        if name in transmitters
    }
