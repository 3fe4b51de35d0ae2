"""Asking a running network how it stands."""

import time
from pathlib import Path

from dfrelay.model.scenario import Scenario
from dfrelay.results.result import Result
from dfrelay_coordinator.observe.protocols import view_of
from dfrelay_coordinator.observe.roster import read_roster
from dfrelay_coordinator.observe.watch import Watch

_LOOK_EVERY = 0.1  # Seconds. Each look certifies the whole network.


def ask(folder: Path, wait: float = 0.0) -> tuple[Scenario, Result]:
    """Listen until all have answered and, for up to `wait` seconds, until they have converged."""
    roster = read_roster(folder)
    scenario, timing = roster.load_scenario(folder), roster.timing
    with Watch(roster) as watch:
        view = view_of(roster, scenario, watch.problems)
        started = look_at = time.monotonic()
        proven_at = None
        while True:
            for name, report in watch.reports(_LOOK_EVERY):
                view.take(name, report, time.monotonic())
            now = time.monotonic()
            if view.silent(now):
                # By then the neighbours of an agent that is gone can say for how long.
                if now >= started + max(wait, timing.silence + timing.heartbeat):
                    break
            elif now >= started + wait:
                break
            elif now >= look_at:
                look_at, reports = now + _LOOK_EVERY, view.answering(now)
                sound = not view.stale(reports) and not view.radio_faults(reports)
                if sound and view.is_proven(reports):
                    proven_at = proven_at or now
                    if view.is_quiet(now) or now >= proven_at + view.plan_patience:
                        break
        return scenario, view.result(now)
