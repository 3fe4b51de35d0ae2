"""The network as an observer knows it: who answers, what is wrong, and what is proven. No I/O."""

import math
import pkgutil
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from dfrelay.errors import listed
from dfrelay.model.addresses import addresses, ipv6_of
from dfrelay.model.scenario import Scenario
from dfrelay.results.result import AgentStatus, NetworkStatus, Result
from dfrelay_agents.control.optimisers import OPTIMISERS
from dfrelay_agents.wire.messages import Report
from dfrelay_coordinator.observe.auditor import Auditor, Certificate, Situation
from dfrelay_coordinator.observe.health import health_of
from dfrelay_coordinator.observe.roster import Roster
from dfrelay_coordinator.observe.settling import Settling

# An agent counts as silent after this long. Less would take one that is only busy for dead.
_MISSED_HEARTBEATS = 3
# A plan that no report has changed for this long is at rest, since all have reported it again.
_REST_HEARTBEATS = 1.25


class View:
    def __init__(
        self, roster: Roster, scenario: Scenario, connection_problems: Mapping[str, str]
    ) -> None:
        self.reports: dict[str, Report] = {}
        """The last from each agent, however old."""
        auditor_type = pkgutil.resolve_name(OPTIMISERS[roster.format].auditor)
        self.auditor: Auditor[Any, Any] = auditor_type(roster, scenario, self.reports)
        self.roster, self.scenario = roster, self.auditor.scenario
        self._connection_problems = connection_problems
        self._heard_at: dict[str, float] = {}
        self._plan_moved_at = -math.inf
        self._addresses: dict[str, list[str]] = {}
        if (entry := self.scenario.file.forwarding) and not roster.addressing.plans_only:
            for name, ipv4 in addresses(self.scenario.file).items():
                self._addresses[name] = [str(ipv4), *[str(ipv6_of(ipv4))] * entry.has_windows]

    def take(self, name: str, report: Report, now: float) -> None:
        before, report = self.reports.get(name), self.auditor.completed(name, report)
        if before is None or self.auditor.has_plan_moved(before, report):
            self._plan_moved_at = now
        self.reports[name], self._heard_at[name] = report, now

    def silent(self, now: float) -> list[str]:
        since = now - _MISSED_HEARTBEATS * self.roster.timing.heartbeat
        return [name for name in self.roster.agents if self._heard_at.get(name, -math.inf) < since]

    def answering(self, now: float) -> dict[str, Report]:
        silent = set(self.silent(now))
        return {name: self.reports[name] for name in self.roster.agents if name not in silent}

    def radio_faults(self, reports: Mapping[str, Report]) -> list[str]:
        """Unlike what is stale, more rounds will not mend these."""
        return [
            f"{name}'s radio does not follow the plan, so its links count for nothing"
            for name, report in reports.items()
            if report.radio_fault
        ]

    def stale(self, reports: Mapping[str, Report]) -> list[str]:
        """Where the answering agents' view differs from the network as it is."""
        return [
            doubt
            for name in reports
            for doubt in (*self._doubts(name, reports), *self.auditor.doubts(name, reports))
        ]

    def rested_for(self, now: float) -> float:
        """In heartbeats, since the plan was last seen to move."""
        if any(report.plan_is_due for report in self.answering(now).values()):
            return 0.0
        return (now - self._plan_moved_at) / self.roster.timing.heartbeat

    def look_at_plan(self, settling: Settling | None, proof: Certificate, now: float) -> Settling:
        """Go on with the wait for a good plan, or begin one."""
        heartbeat, auditor = self.roster.timing.heartbeat, self.auditor
        settling = settling or Settling(heartbeat, auditor.plan_patience_heartbeats, now)
        settling.look(lambda: auditor.plan_quality(self.answering(now), proof), now)
        return settling

    def result(self, now: float, certificate: Certificate | None = None) -> Result:
        """The network as it stands, or else as in a certificate that is still current."""
        reports, silent = self.answering(now), self.silent(now)
        stale, faults = self.stale(reports), self.radio_faults(reports)
        holds = not (silent or stale or faults)
        situation = Situation(silent, stale, holds, self.rested_for(now) < _REST_HEARTBEATS)
        if certificate and not self.auditor.is_current(certificate, reports):
            certificate = None
        result, stranded = self.auditor.result(reports, situation, certificate)
        agents = {name: self._status(name, name not in reports, now) for name in self.roster.agents}
        status = NetworkStatus(
            agents=agents, silent=silent, stale=stale + faults, bound_holds=holds
        )
        is_working = bool(result.links if result.streams else reports)
        converged = result.converged and is_working and not status.stale
        warnings = [*self._outage(silent, stranded), *result.warnings]
        update = {"converged": converged, "network": status, "warnings": warnings}
        if result.measured is not None:
            update["health"] = health_of(self.scenario.file, result, status)
        return result.model_copy(update=update)

    def _doubts(self, name: str, reports: Mapping[str, Report]) -> Iterator[str]:
        report, roster = reports[name], self.roster
        standing = self.auditor.standing(report)
        unheard = {*report.silent_peers, *standing.unheard}
        if deaf_to := sorted(reports.keys() & unheard):
            is_alone = name in self.auditor.neighbours and unheard >= self.auditor.neighbours[name]
            yield f"{name} " + ("hears nobody" if is_alone else f"does not hear {listed(deaf_to)}")
        if report.measuring:
            yield f"{name} waits for the first gains that its radio measures"
        if report.revision != (wanted := roster.agents[name].revision):
            missed = name in roster.unconfirmed
            cure = "apply again" if missed else "restart it from its file in this bundle"
            yield f"{name} runs revision {report.revision} of its file, not {wanted}; {cure}"
        if gone := sorted(name for name in standing.relies_on if name not in reports):
            yield f"{name} still counts on {listed(gone)}"
        due = self.scenario.shares.get(name, 0.0)
        if roster.settings.fixed_shares and standing.share not in (None, due):
            yield f"{name} holds {standing.share:g}, not {due:g}; apply again"
        # A radio that has failed is the cause, and `radio_faults` names it.
        if working := [n for n in standing.unleased if n in reports and not reports[n].radio_fault]:
            yield f"{name} has no live lease confirmed by {listed(working)}"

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
        subnets = self.scenario.file.nodes[name].subnets if name in self._addresses else ()
        return AgentStatus(
            role=self.roster.agents[name].role,
            silent=silent,
            heard_seconds_ago=ago,
            rounds=report.round if report else 0,
            dropped_messages=report.dropped if report else 0,
            skipped_unknown=report.skipped if report else 0,
            discarded=report.discarded if report else {},
            addresses=self._addresses.get(name, []),
            subnets=list(map(str, subnets)),
            host=report.host if report and not silent else None,
            clock_error_us=report.clock_error_us if report and not silent else None,
            problems=problems + (report.problems if report else []),
        )
