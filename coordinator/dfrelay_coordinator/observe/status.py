"""Asking a running network how it stands."""

import time
from collections.abc import Callable, Generator
from pathlib import Path

from dfrelay.model.scenario import Scenario
from dfrelay.results.result import Result
from dfrelay_coordinator.observe.relayed import open_watch
from dfrelay_coordinator.observe.roster import Roster, read_roster
from dfrelay_coordinator.observe.view import View
from dfrelay_coordinator.observe.watch import Watch

_LOOK_EVERY_SECONDS = 0.1  # Each look certifies the whole network.
# After a look it rests for this many times as long, which leaves the processor to the agents.
_REST_PER_WORK = 4


def ask(
    folder: Path,
    wait: float = 0.0,
    stopped: Callable[[], bool] = lambda: False,
    is_needed: Callable[[str], bool] = lambda _: True,
    via: str | None = None,
) -> tuple[Scenario, Result]:
    """Listen until all have answered and, for up to `wait` seconds, until they have converged.

    An agent that is not needed is waited for only as long as it takes to tell that it is gone.
    """
    roster = read_roster(folder)
    scenario = roster.load_scenario(folder)
    with open_watch(roster, via) as watch:
        view = View(roster, scenario, watch.problems)
        started = look_at = time.monotonic()
        settling = None
        while True:
            now = _listen(watch, view)
            silent, is_over = view.silent(now), now >= started + wait
            is_known = not silent or now >= started + _roll_call(roster)
            if stopped() or (is_known and is_over):
                break
            if is_known and now >= look_at and not any(map(is_needed, silent)):
                look_at, reports = now + _LOOK_EVERY_SECONDS, view.answering(now)
                sound = not view.stale(reports) and not view.radio_faults(reports)
                if reports and sound and (proof := view.auditor.certify(reports)).is_final:
                    settling = view.look_at_plan(settling, proof, now)
                    if settling.is_good_enough or now >= settling.give_up_at:
                        break
                elif settling:
                    settling.interrupt()
        return scenario, view.result(now)


def why_not(result: Result) -> str:
    """What keeps a live network's result from counting as converged."""
    reasons = result.troubles()
    if result.floors and not result.floors.met:
        reasons.append("a floor is not met")
    return "; ".join(reasons) or f"the gap is {result.gap:.2g}"


def changes(
    folder: Path, stopped: Callable[[], bool], via: str | None = None
) -> Generator[Result, None, None]:
    """The network as it stands, whenever its allocation has changed. It follows `apply`."""
    shown = None
    while not stopped():
        roster = read_roster(folder)
        with open_watch(roster, via) as watch:
            view = View(roster, roster.load_scenario(folder), watch.problems)
            started = look_at = time.monotonic()
            while True:
                now = _listen(watch, view)
                is_known = not view.silent(now) or now >= started + _roll_call(roster)
                if stopped() or (now >= look_at and read_roster(folder) != roster):
                    break
                if is_known and now >= look_at:
                    result = view.result(now)
                    rest = _REST_PER_WORK * (time.monotonic() - now)
                    look_at = now + max(roster.timing.replan, rest)
                    if (state := _allocation(result)) != shown:
                        shown = state
                        yield result


def _listen(watch: Watch, view: View) -> float:
    for name, report in watch.reports(_LOOK_EVERY_SECONDS):
        view.take(name, report, time.monotonic())
    return time.monotonic()


def _roll_call(roster: Roster) -> float:
    """After so many seconds, the neighbours of an agent that is gone can say for how long."""
    return roster.timing.silence + 2 * roster.timing.heartbeat


def _allocation(result: Result) -> object:
    silent = result.network and result.network.silent
    return result.links, result.shares, result.plan, result.converged, silent
