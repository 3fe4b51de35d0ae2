"""Asking a running network how it stands."""

import time
from pathlib import Path

from dfrelay.result import Result
from dfrelay.scenario import Scenario
from dfrelay_coordinator.roster import read_roster
from dfrelay_coordinator.survey import Survey
from dfrelay_coordinator.watch import Watch

_LOOK_EVERY = 0.1


def ask(folder: Path, wait: float = 0.0) -> tuple[Scenario, Result]:
    """Listen until all have answered and, for up to `wait` seconds, until they have converged."""
    roster = read_roster(folder)
    scenario, timing = roster.load_scenario(folder), roster.timing
    with Watch(roster) as watch:
        survey = Survey(roster, scenario, watch.problems)
        started = look_at = time.monotonic()
        proven_at = None
        while True:
            for name, report in watch.reports(_LOOK_EVERY):
                survey.take(name, report, time.monotonic())
            now = time.monotonic()
            if survey.silent(now):
                # By then the neighbours of an agent that is gone can say for how long.
                if now >= started + max(wait, timing.silence + timing.heartbeat):
                    break
            elif now >= started + wait:
                break
            elif now >= look_at:
                look_at, reports = now + _LOOK_EVERY, survey.answering(now)
                sound = not survey.stale(reports) and not survey.radio_faults(reports)
                if sound and survey.snapshot(reports).gap <= roster.settings.gap:
                    # The plan may wait out a lease. A network with live radios is never quiet.
                    proven_at = proven_at or now
                    if survey.is_quiet(now) or now >= proven_at + timing.lease + timing.heartbeat:
                        break
        return scenario, survey.result(now)
