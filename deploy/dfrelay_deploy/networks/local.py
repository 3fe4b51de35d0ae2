"""A network of processes on this machine."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from pathlib import Path
from typing import TextIO

from dfrelay.errors import listed
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.methods.finding import check_reachable
from dfrelay.settings import Settings
from dfrelay_agents.files.config import Timing
from dfrelay_agents.runtime.supervision import supervised_agent
from dfrelay_agents.wire import codec
from dfrelay_coordinator.observe.progress import Progress
from dfrelay_coordinator.observe.relayed import open_watch
from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_coordinator.observe.view import View
from dfrelay_coordinator.observe.watch import Watch
from dfrelay_deploy.bundle import bundle

_AGENTS_PER_CORE = 40  # Beyond this the heartbeat slows, which delays noticing a death.
_START_SECONDS = 1.5  # Of one core, for one agent. Less takes a slow start for a death.
_STOP_SECONDS = 3.0  # Then an agent is killed, and its radio may not be silent.
_PATIENCES_TO_START = 4  # Fewer give up on a machine that is only busy.
_LOG_FILE = "agents.log"

_Start = Callable[[str], "subprocess.Popen[bytes]"]


class LocalNetwork:
    def __init__(self, folder: Path, progress: Progress, watch: Watch, start: _Start) -> None:
        self._start = start
        self.folder, self.progress, self._watch = folder, progress, watch
        self.processes: dict[str, subprocess.Popen[bytes]] = {}

    def start(self, names: Iterable[str]) -> None:
        for name in names:
            self.processes[name] = self._start(name)

    def stop(self, names: Iterable[str]) -> None:
        _reap([self.processes.pop(name) for name in names if name in self.processes])

    def pids(self) -> dict[str, int]:
        return {
            name: each.pid for name, each in self.processes.copy().items() if each.poll() is None
        }

    def wait_until_heard(self, stopped: Callable[[], bool]) -> None:
        """Then stop watching. Raises OSError if an agent fails to start."""
        view = self.progress.view
        give_up = time.monotonic() + _PATIENCES_TO_START * view.roster.timing.patience
        while (unheard := view.roster.agents.keys() - view.reports.keys()) and not stopped():
            if (exited := self.exited()) or time.monotonic() > give_up:
                raise self._failure(f"{listed(sorted(exited or unheard))} did not start")
            self.listen()
        self.stop_watching()

    def check_none_failed(self) -> None:
        """Raise OSError if an agent has ended with an error. One that was killed has not."""
        if failed := sorted(name for name, code in self.exited().items() if code > 0):
            raise self._failure(f"{listed(failed)} failed")

    def _failure(self, problem: str) -> OSError:
        logged = (self.folder / _LOG_FILE).read_text(errors="replace").splitlines()
        errors = [line for line in logged if line.startswith("error: ")]
        return OSError("\n".join([problem, *dict.fromkeys((errors or logged)[-5:])]))

    def exited(self) -> dict[str, int]:
        codes = {name: process.poll() for name, process in self.processes.copy().items()}
        return {name: code for name, code in codes.items() if code is not None}

    def follow(self, timeout: float, max_rounds: int) -> Iterator[Progress]:
        """Yield often, until the network is proven, an agent exits, or time or rounds run out."""
        progress, give_up = self.progress, time.monotonic() + timeout
        while time.monotonic() < give_up and not self.exited():
            self.listen()
            if not progress.view.silent(time.monotonic()):
                progress.update(time.monotonic())
            if progress.is_finished(time.monotonic()) or progress.rounds >= max_rounds:
                return
            yield progress

    def listen(self) -> None:
        """For up to a tenth of a second."""
        for name, report in self._watch.reports(0.1):
            self.progress.take(name, report, time.monotonic())

    def stop_watching(self) -> None:
        self._watch.close()


@contextmanager
def launch(
    scenario: Scenario,
    settings: Settings,
    *,
    secure: bool,
    logs_to_file: bool = False,
    on_host: Callable[[str], AbstractContextManager[Mapping[str, str]]] | None = None,
) -> Iterator[LocalNetwork]:
    """Each agent is started within `on_host(name)`, which gives what its environment has there.

    Without hosts, none can forward packets.
    """
    check_reachable(settings.method)
    # Agents that share cores answer late, and must not be taken for dead.
    crowding = len(bundle.roles(scenario, settings)) / (os.cpu_count() or 1)
    heartbeat = max(1.0, crowding / _AGENTS_PER_CORE, bundle.least_heartbeat(scenario))
    timing = Timing(heartbeat=heartbeat, patience=Timing().patience + _START_SECONDS * crowding)
    with tempfile.TemporaryDirectory(prefix="dfrelay-", dir=short_temporary_folder()) as name:
        plans_only = scenario.file.forwarding is not None and on_host is None
        folder, addressing = Path(name), Addressing(socket_folder=name, plans_only=plans_only)
        built = bundle.build(
            scenario, settings, addressing=addressing, timing=timing, secure=secure
        )
        built.write(folder)
        # Only we hold the writing end, so the agents see it close however we die.
        lifeline, held_open = os.pipe()

        def start(agent: str) -> "subprocess.Popen[bytes]":
            with ExitStack() as stack:
                added = stack.enter_context(on_host(agent)) if on_host else {}
                log = stack.enter_context((folder / _LOG_FILE).open("a")) if logs_to_file else None
                return _start(bundle.agent_file(folder, agent), lifeline, log, added)

        with open_watch(built.roster, topics=(codec.ROUNDS_TOPIC, codec.STATUS_TOPIC)) as watch:
            progress = Progress(View(built.roster, scenario, watch.problems))
            network = LocalNetwork(folder, progress, watch, start)
            try:
                network.start(reversed(built.configs))
                yield network
            finally:
                os.close(lifeline)
                os.close(held_open)
                _reap(list(network.processes.values()))


def short_temporary_folder(room: int = 0) -> str:
    """A Unix socket's path holds only about a hundred bytes. `room` is for folders in between."""
    usual = tempfile.gettempdir()
    return usual if len(os.fsencode(usual)) + room < 70 else "/tmp"


def _start(
    file: Path, lifeline: int, log: TextIO | None, added: Mapping[str, str]
) -> "subprocess.Popen[bytes]":
    command, environment = supervised_agent(file, added)
    # In a session of its own, an agent leaves Ctrl-C to us. A driver's prints stay out of our JSON.
    return subprocess.Popen(
        command,
        stdin=lifeline,
        stdout=log or sys.__stderr__,
        stderr=log,
        env=environment,
        start_new_session=True,
    )


def _reap(processes: "list[subprocess.Popen[bytes]]") -> None:
    for process in processes:
        process.terminate()
    give_up = time.monotonic() + _STOP_SECONDS
    for process in processes:
        try:
            process.wait(max(give_up - time.monotonic(), 0))
        except subprocess.TimeoutExpired:
            process.kill()
            process.wait()
