"""A running network, for asynchronous Python: `launch` starts one, and `connect` joins one."""

import math
import os
import threading
import time
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import ExitStack, asynccontextmanager
from pathlib import Path
from typing import TypeVar, Unpack

from dfrelay.choices import Choices
from dfrelay.errors import InputError, check_known
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.chosen import settings_for
from dfrelay.results.result import Result
from dfrelay.solver import check_scenario
from dfrelay_agents.runtime.threads import in_thread
from dfrelay_coordinator.observe import status
from dfrelay_coordinator.observe.relayed import check_via
from dfrelay_coordinator.observe.roster import read_roster
from dfrelay_deploy.bundle import change, protection
from dfrelay_deploy.networks import keeper, local

T = TypeVar("T")


class Network:
    """Each call listens to the agents afresh, so that no answer is older than its question."""

    def __init__(
        self, folder: Path, processes: local.LocalNetwork | None = None, *, via: str | None = None
    ) -> None:
        self._via = via
        self.folder = folder
        """The bundle, for `dfrelay status` and `dfrelay monitor`."""
        self._processes = processes
        self._left = threading.Event()

    @property
    def pids(self) -> dict[str, int]:
        """The process of each agent that `launch` started and that still runs."""
        return self._processes.pids() if self._processes else {}

    async def status(self, wait: float = 0.0) -> Result:
        """The allocation as it stands. With `wait`, first give all that long to converge."""
        return await self._listen(
            lambda stopped: status.ask(self.folder, wait, stopped, via=self._via)[1]
        )

    async def converged(self, timeout: float | None = None) -> Result:
        """Wait until the agents that are alive have proven their optimum, and it is on the air.

        `network.silent` of the result names the others. Raises TimeoutError, saying what is amiss.
        """
        wait = math.inf if timeout is None else timeout
        give_up = time.monotonic() + wait

        def until_converged(stopped: Callable[[], bool]) -> Result:
            def is_over() -> bool:
                if self._processes:
                    self._processes.check_none_failed()
                return stopped()

            while True:
                left = give_up - time.monotonic()
                result = status.ask(
                    self.folder, left, is_over, lambda name: name in self.pids, self._via
                )[1]
                if result.converged or is_over() or time.monotonic() >= give_up:
                    return result

        result = await self._listen(until_converged)
        if not result.converged:
            raise TimeoutError(f"not converged within {wait:g} s: {status.why_not(result)}")
        return result

    async def apply(
        self, scenario: Scenario, *, hosts: Mapping[str, str] | None = None
    ) -> change.ChangeOutcome:
        """Move to an edited scenario. `launch` and an emulator start and stop agents to match."""
        check_scenario(scenario, "apply")

        def move() -> change.ChangeOutcome:
            protection.check_bundle(self.folder, scenario)
            if keeper.is_kept(self.folder):
                return _apply_in_emulator(scenario, self.folder, hosts or {}, self._via)
            outcome = change.apply(scenario, self.folder, hosts or {}, self._via)
            if self._processes:
                self._processes.stop(outcome.to_stop)
                self._processes.start(outcome.to_start)
            return outcome

        return await in_thread(move)

    async def restart(self, name: str) -> None:
        """Start a launched agent again, after stopping it if it still runs."""
        processes = self._processes
        if processes is None:
            raise InputError("restart: only `launch` has the agents' processes")
        check_known("restart", name, processes.processes, "agent")

        def again() -> None:
            processes.stop([name])
            processes.start([name])

        await in_thread(again)

    async def watch(self) -> AsyncIterator[Result]:
        """The allocation now, and again whenever it changes. It ends when the network is left."""
        cancelled = threading.Event()
        results = status.changes(
            self.folder, lambda: cancelled.is_set() or self._left.is_set(), self._via
        )
        try:
            while result := await in_thread(lambda: next(results, None), cancelled.set):
                yield result
        finally:
            results.close()

    async def _listen(self, work: Callable[[Callable[[], bool]], T]) -> T:
        if self._left.is_set():
            raise InputError("this network's `async with` has ended; launch or connect again")
        cancelled = threading.Event()
        return await in_thread(
            lambda: work(lambda: cancelled.is_set() or self._left.is_set()), cancelled.set
        )


def _apply_in_emulator(
    scenario: Scenario, folder: Path, hosts: Mapping[str, str], via: str | None
) -> change.ChangeOutcome:
    """Only the emulator can give the scenario its radios, and a new node its host."""
    if hosts:
        raise InputError("--host: an emulator makes its own hosts; leave it out")
    tree = scenario.file.model_dump(mode="json")
    outcome = keeper.ask(folder, "apply", tree=tree, path=str(scenario.path), via=via)
    return change.ChangeOutcome(**outcome)


@asynccontextmanager
async def connect(
    folder: str | os.PathLike[str], *, via: str | None = None
) -> AsyncIterator[Network]:
    """Join the running agents of a bundle, which go on when you leave. `via` is as `--via`."""
    await in_thread(lambda: check_via(read_roster(Path(folder)), via))
    network = Network(Path(folder), via=via)
    try:
        yield network
    finally:
        network._left.set()


@asynccontextmanager
async def launch(scenario: Scenario, **choices: Unpack[Choices]) -> AsyncIterator[Network]:
    """Start one process for each agent on this machine, and stop them all when you leave.

    It takes the settings of `dfrelay.solve`. Agents log to `agents.log` in the network's folder.
    """
    check_scenario(scenario, "launch")
    settings = await in_thread(lambda: settings_for(choices, "launch"))
    cleanup = ExitStack()
    launched = local.launch(scenario, settings, secure=True, logs_to_file=True)
    try:
        processes = await in_thread(lambda: cleanup.enter_context(launched))
        network = Network(processes.folder, processes)
        cleanup.callback(network._left.set)
        await network._listen(processes.wait_until_heard)
        yield network
    finally:
        await in_thread(cleanup.close)
