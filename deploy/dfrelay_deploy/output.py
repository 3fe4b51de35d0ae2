"""Where a result goes: the terminal, and the files that were asked for."""

import os
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from dfrelay import history
from dfrelay.errors import InputError
from dfrelay.files import write_atomically
from dfrelay.history import Figures
from dfrelay.link import Link, carried
from dfrelay.result import Result
from dfrelay.scenario import Scenario
from dfrelay.settings import Settings
from dfrelay.solver import converge
from dfrelay_deploy import summary


@dataclass(frozen=True)
class Output:
    json: Path | None
    report: Path | None
    history: Path | None = None
    source: Path | None = None
    """The scenario's file, which no output may replace."""

    def __post_init__(self) -> None:
        """A long run should not end in finding that it has nowhere to write."""
        taken = {self.source.resolve()} if self.source else set()
        for path in (self.json, self.report, self.history):
            if path is None:
                continue
            folder = next((parent for parent in path.absolute().parents if parent.exists()), path)
            if path.resolve() in taken:
                raise InputError(f"{path}: is already in use by this command; name another file")
            writable = folder.is_dir() and os.access(path if path.exists() else folder, os.W_OK)
            if str(path) != "-" and (path.is_dir() or not writable):
                raise InputError(f"{path}: cannot be written; name a file in a folder of yours")
            taken.add(path.resolve())

    def deliver(
        self,
        scenario: Scenario,
        result: Result,
        rounds: Sequence[Figures] = (),
        compare: tuple[Sequence[Link], Settings] | None = None,
    ) -> None:
        """With `compare`, the result's links and settings, also solve them without relays."""
        if self.json:
            _write(self.json, result.to_json())
        if self.history:
            _write(self.history, history.to_csv(rounds))
        if self.report:
            from dfrelay_coordinator.monitor.report import render

            _write(self.report, render(scenario, result, rounds))
        if "-" not in map(str, (self.json, self.report, self.history)):
            baseline = _without_relays(scenario, *compare) if compare else None
            summary.show(summary.plain_console(), scenario, result, baseline)
        problems = summary.network_problems(result.network) if result.network else []
        for line in result.warnings + problems:
            warn(line)


def warn(line: str) -> None:
    print(f"warning: {line}", file=sys.stderr)


def _write(path: Path, text: str) -> None:
    if str(path) == "-":
        sys.stdout.buffer.write(text.encode())
        sys.stdout.flush()
    else:
        write_atomically(path, text)


def _without_relays(scenario: Scenario, links: Sequence[Link], settings: Settings) -> float | None:
    """Where radios measure the gains, `links` differ from the scenario's."""
    direct = tuple(link for link in links if link.relay is None)
    if len(direct) == len(links):
        return None
    quick = Settings(objective=settings.objective, fixed_shares=settings.fixed_shares)
    # A stream that only a relay can carry would otherwise drop out of a geometric mean.
    if settings.goal.curvature and carried(direct) != carried(links):
        return 0.0
    return converge(replace(scenario, links=direct), quick).value
