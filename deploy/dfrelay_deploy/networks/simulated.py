"""`simulate`: the real agents on a simulated control channel, from start to result."""

import math
import re
from collections.abc import Callable, Sequence
from typing import Annotated, Unpack

from pydantic import Field

from dfrelay.choices import Choices
from dfrelay.errors import InputError, suggest
from dfrelay.files.schema import Model, validate
from dfrelay.model.scenario import Scenario, derive
from dfrelay.optimise.chosen import round_limit, settings_for
from dfrelay.results.history import Round
from dfrelay.results.result import Result
from dfrelay.settings import Settings
from dfrelay.solver import check_scenario
from dfrelay_agents.files.config import Timing
from dfrelay_deploy.networks.simulation import ControlChannel, Fault, Simulation

_DELAYS_PER_HEARTBEAT = 5  # A round takes as many, and must end before its deadline.

_Chance = Annotated[float, Field(ge=0, le=1)]
_Milliseconds = Annotated[float, Field(ge=0, le=1e6)]


class Conditions(Model):
    """What a simulated network goes through."""

    loss: _Chance
    delay_ms: _Milliseconds
    jitter_ms: _Milliseconds
    duplication: _Chance
    crash: Sequence[str]
    partition: Sequence[str]
    seed: int
    heartbeat: float
    seconds: Annotated[float, Field(ge=0, le=1e9)]
    max_rounds: Annotated[int, Field(ge=1)] | None


def simulate(
    scenario: Scenario,
    *,
    loss: float = 0.0,
    delay_ms: float = 1.0,
    jitter_ms: float = 0.0,
    duplication: float = 0.0,
    crash: Sequence[str] = (),
    partition: Sequence[str] = (),
    seed: int = 0,
    heartbeat: float = 1.0,
    seconds: float = 0.0,
    max_rounds: int | None = None,
    on_round: Callable[[Round], object] | None = None,
    **choices: Unpack[Choices],
) -> Result:
    """Run the real agents in virtual time. The arguments are the options of `dfrelay simulate`.

    Faults are written as there: `crash=["r1,c2@5-20"]`. The same seed gives the same result.
    """
    given = {name: value for name, value in locals().items() if name in Conditions.model_fields}
    check_scenario(scenario, "simulate")
    given |= {name: [given[name]] for name in ("crash", "partition") if type(given[name]) is str}
    conditions = validate(Conditions, given, "simulate")
    return play_out(scenario, settings_for(choices, "simulate"), conditions, on_round)[1]


def play_out(
    scenario: Scenario,
    settings: Settings,
    conditions: Conditions,
    on_round: Callable[[Round], object] | None = None,
) -> tuple[Simulation, Result]:
    delay, jitter = conditions.delay_ms / 1000, conditions.jitter_ms / 1000
    channel = ControlChannel(conditions.loss, delay, jitter, conditions.duplication)
    timing = Timing.with_heartbeat(conditions.heartbeat)
    simulation = Simulation(
        _by_wire(scenario), settings, channel, seed=conditions.seed, timing=timing
    )
    agents = list(simulation.agents)
    simulation.schedule(
        [_parse_fault("--crash", text, agents) for text in conditions.crash],
        [_parse_fault("--partition", text, agents) for text in conditions.partition],
    )
    result = simulation.converge(
        conditions.max_rounds or round_limit(settings),
        hold=conditions.seconds,
        watch=lambda figures: on_round and on_round(Round.of(figures)),
    )
    if timing.heartbeat < (enough := _DELAYS_PER_HEARTBEAT * (delay + jitter / 2)):
        late = f"at this delay agents may give up on late answers; add --heartbeat {enough:g}"
        result = result.model_copy(update={"warnings": [*result.warnings, late]})
    return simulation, result


def _by_wire(scenario: Scenario) -> Scenario:
    """The simulated channel takes the place of the air too. The plan is the same on both."""
    file = scenario.file
    if not (file.forwarding and file.forwarding.is_on_air):
        return scenario
    wired = file.forwarding.model_copy(update={"control": "wired"})
    return derive(
        file.model_copy(update={"forwarding": wired, "name": scenario.name}), scenario.path
    )


def _parse_fault(flag: str, text: str, agents: list[str]) -> Fault:
    number = r"(\d{1,9}(?:\.\d*)?)"
    match = re.fullmatch(f"(.+)@{number}(?:-{number})?", text)
    if not match or float(match[2]) >= float(match[3] or math.inf):
        raise InputError(f"{flag} {text}: should be names and rising seconds, as in r1,c2@5-20")
    for name in match[1].split(","):
        if name not in agents:
            raise InputError(f"{flag} {text}: there is no agent {name!r}; {suggest(name, agents)}")
    return Fault(frozenset(match[1].split(",")), float(match[2]), float(match[3] or math.inf))
