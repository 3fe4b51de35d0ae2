"""Listening to the network of a bundle, and following the bundle as it changes."""

import time
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay_agents.wire.messages import Report
from dfrelay_coordinator.observe.relayed import open_watch
from dfrelay_coordinator.observe.roster import ROSTER_FILE, read_roster
from dfrelay_coordinator.observe.view import View
from dfrelay_coordinator.observe.watch import Watch


class Observer:
    def __init__(self, folder: Path, via: str | None = None) -> None:
        self._folder, self._via = folder, via
        self._heard: dict[str, tuple[Report, float]] = {}
        self._protocol = 0
        self.notices: list[str] = []
        self._version = self._roster_version()
        self._watch, self.view = self._subscribe()

    def close(self) -> None:
        self._watch.close()

    def listen(self, timeout: float) -> None:
        """Take the reports that have arrived, waiting up to `timeout` seconds if none has."""
        for name, report in self._watch.reports(timeout):
            self._heard[name] = report, time.monotonic()
            self.view.take(name, *self._heard[name])

    def follow_roster(self) -> None:
        if (version := self._roster_version()) == self._version:
            return
        try:
            watch, self.view = self._subscribe()
        except InputError as error:
            self.notices = [f"still showing the bundle as it was: {error}"]
        else:
            self._watch.close()
            self._watch, self._version, self.notices = watch, version, []

    def _subscribe(self) -> tuple[Watch, View]:
        roster = read_roster(self._folder)
        scenario = roster.load_scenario(self._folder)
        watch = open_watch(roster, self._via)
        view = View(roster, scenario, watch.problems)
        # Without what was heard before, every change would look like an outage.
        known = roster.agents if roster.format == self._protocol else {}
        self._heard = {name: last for name, last in self._heard.items() if name in known}
        self._protocol = roster.format
        for name, last in self._heard.items():
            view.take(name, *last)
        return watch, view

    def _roster_version(self) -> tuple[int, int, int] | None:
        try:
            file = (self._folder / ROSTER_FILE).stat()
        except OSError:
            return None
        return file.st_ino, file.st_ctime_ns, file.st_size
