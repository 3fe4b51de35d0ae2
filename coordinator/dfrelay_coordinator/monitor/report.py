"""`--report`: the monitor's page for a finished run, as one file."""

from collections.abc import Sequence

from dfrelay.history import Figures
from dfrelay.result import Result
from dfrelay.scenario import Scenario
from dfrelay_coordinator.monitor import page, state
from dfrelay_coordinator.monitor.layout import lay_out
from dfrelay_coordinator.monitor.timeline import by_round


def render(scenario: Scenario, result: Result, history: Sequence[Figures]) -> str:
    return page.assemble(state.encode(scenario, lay_out(scenario), result, by_round(history)))
