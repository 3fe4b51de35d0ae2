"""Which agents answer an observer, and what they say is wrong. It does no I/O."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from dfrelay.errors import listed
from dfrelay.model.scenario import Scenario
from dfrelay.results.result import AgentStatus, NetworkStatus, Result
from dfrelay_agents.wire.messages import Report
from dfrelay_coordinator.observe.roster import Roster

R = TypeVar("R", bound=Report)

_MISSED_HEARTBEATS = 3  # Fewer show a death sooner, and take a busy agent for dead.


class Attendance(ABC, Generic[R]):
    """The view of each protocol adds what the reports prove."""

    def __init__(
        self, roster: Roster, scenario: Scenario, connection_problems: Mapping[str, str]
    ) -> None:
        self.roster, self.scenario = roster, scenario
        self._connection_problems = connection_problems
        self.controls = [name for name, agent in roster.agents.items() if agent.role == "control"]
        self.reports: dict[str, R] = {}
        self.plan_patience = roster.timing.lease + roster.timing.heartbeat
        """How long after the proof a plan may take. A network with live radios is never quiet."""
        self._heard_at: dict[str, float] = {}

    def take(self, name: str, report: R, now: float) -> None:
        self.reports[name], self._heard_at[name] = report, now

    def silent(self, now: float) -> list[str]:
        since = now - _MISSED_HEARTBEATS * self.roster.timing.heartbeat
        return [name for name in self.roster.agents if self._heard_at.get(name, -np.inf) < since]

    def answering(self, now: float) -> dict[str, R]:
        silent = set(self.silent(now))
        return {name: self.reports[name] for name in self.roster.agents if name not in silent}

    def radio_faults(self, reports: Mapping[str, R]) -> list[str]:
        """Unlike what is stale, more rounds will not mend these."""
        return [
            f"{name}'s radio does not follow the plan, so its links count for nothing"
            for name, report in reports.items()
            if report.radio_fault
        ]

    @abstractmethod
    def stale(self, reports: Mapping[str, R]) -> list[str]:
        """Where the answering agents' view differs from the network as it is."""

    @abstractmethod
    def is_proven(self, reports: Mapping[str, R]) -> bool:
        """Whether more rounds could tell nothing new."""

    @abstractmethod
    def is_quiet(self, now: float) -> bool:
        """Whether the last plan is on the air."""

    @abstractmethod
    def result(self, now: float) -> Result:
        """The network as it stands, with the plan that is on the air."""

    def _out_of_touch(
        self, name: str, reports: Mapping[str, R], unheard: Collection[str], is_alone: bool = False
    ) -> Iterator[str]:
        if deaf_to := sorted(reports.keys() & unheard):
            yield f"{name} " + ("hears nobody" if is_alone else f"does not hear {listed(deaf_to)}")
        if reports[name].measuring:
            yield f"{name} waits for the first gains that its radio measures"
        if (running := reports[name].revision) != (wanted := self.roster.agents[name].revision):
            missed = name in self.roster.unconfirmed
            cure = "apply again" if missed else "restart it from its file in this bundle"
            yield f"{name} runs revision {running} of its file, not {wanted}; {cure}"

    def _with_status(self, result: Result, now: float, stranded: Sequence[str]) -> Result:
        """The `stranded` streams have no way left without the silent agents."""
        reports, silent = self.answering(now), self.silent(now)
        stale = self.stale(reports) + self.radio_faults(reports)
        agents = {name: self._status(name, name not in reports, now) for name in self.roster.agents}
        holds = not silent and not stale
        status = NetworkStatus(agents=agents, silent=silent, stale=stale, bound_holds=holds)
        converged = result.converged and bool(result.links) and not stale
        warnings = [*self._outage(silent, stranded), *result.warnings]
        update = {"converged": converged, "network": status, "warnings": warnings}
        return result.model_copy(update=update)

    def _outage(self, silent: list[str], stranded: Sequence[str]) -> Iterator[str]:
        """It is the first warning, since all others may follow from it."""
        if not silent:
            return
        roles = {name: self.roster.agents[name].role for name in silent}
        cells = [name for name in silent if roles[name] == "control"]
        radios = [name for name in silent if roles[name] not in ("control", "coordinator")]
        lost = [f"every route of {listed(stranded)}"] * bool(stranded)
        lost += [f"every link that {listed(cells, 4)} controls"] * bool(cells)
        lost += [f"the links of {listed(radios, 4)}"] * bool(radios)
        lost += ["the moving of spectrum between cells"] * ("coordinator" in roles.values())
        verb, them = ("is", "it") if len(silent) == 1 else ("are", "them")
        yield f"{listed(silent)} {verb} dead or cut off. Lost with {them}: {'; '.join(lost)}"

    def _status(self, name: str, silent: bool, now: float) -> AgentStatus:
        report, heard_at = self.reports.get(name), self._heard_at.get(name)
        if heard_at is not None:
            ago: float | None = now - heard_at
        else:
            by_neighbours = (
                each.silent_peers[name] + now - self._heard_at[neighbour]
                for neighbour, each in self.reports.items()
                if name in each.silent_peers
            )
            ago = min(by_neighbours, default=None)
        problems = [problem] if (problem := self._connection_problems.get(name)) else []
        return AgentStatus(
            role=self.roster.agents[name].role,
            silent=silent,
            heard_seconds_ago=ago,
            rounds=report.round if report else 0,
            dropped_messages=report.dropped if report else 0,
            problems=problems + (report.problems if report else []),
        )
