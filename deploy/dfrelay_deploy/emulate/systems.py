"""The two ways to run a mesh that the emulator compares: our agents, and babeld."""

import os
import signal
import socket
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from pathlib import Path

from dfrelay.model.addresses import addresses
from dfrelay.model.entries import Stream
from dfrelay.model.scenario import Scenario, derive
from dfrelay.optimise.chosen import round_limit
from dfrelay.results.result import Result
from dfrelay.solver import find_optimum
from dfrelay_agents.dataplane.kernel import batch, program
from dfrelay_agents.dataplane.pipes.upkeep import shaping
from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_coordinator.observe.status import ask, why_not
from dfrelay_deploy.bundle import change, membership
from dfrelay_deploy.bundle.bundle import agent_file
from dfrelay_deploy.emulate.air import Medium
from dfrelay_deploy.emulate.clocks import HostClock
from dfrelay_deploy.emulate.hosts import Hosts
from dfrelay_deploy.emulate.trial import INTERFACE, Trial
from dfrelay_deploy.networks import local

_CONVERGE_SECONDS = 120.0
# A plan may still move after its proof, so traffic waits for it to rest.
_REST_HEARTBEATS, _REST_SECONDS = 2, 20.0
_ROUTE_SECONDS = 60.0
_HELLO_SECONDS = {"babel": 4, "babel-tuned": 1}  # The first is babeld's default.
_SETTLE_HELLOS = 4  # By then babeld knows good links from bad ones.
_ETHERNET_OVERHEAD_FACTOR = 1 + 14 / 1400  # A shaper on the radio counts the Ethernet header too.


def _stream_mbps(result: Result) -> dict[str, float]:
    return {name: each.mbps or 0.0 for name, each in (result.plan.streams or {}).items()}


class Agents:
    def __init__(
        self,
        scenario: Scenario,
        trial: Trial,
        hosts: Hosts,
        air: Medium,
        clock: Path,
        cleanup: ExitStack,
    ) -> None:
        self._hosts, self._radio, settings = hosts, air.radio(trial.radio), trial.settings
        self._nodes = set(scenario.file.nodes)
        self._clock = clock if Addressing().puts_on_air(scenario.file) else None
        scenario = self._with_radios(scenario)
        launched = local.launch(scenario, settings, secure=trial.secure, on_host=self._host_of)
        self._network = network = cleanup.enter_context(launched)
        self.bundle: Path | None = network.folder
        for _ in network.follow(_CONVERGE_SECONDS, round_limit(settings)):
            pass
        if exited := network.exited():
            raise OSError(f"the agent {min(exited)} exited with status {exited[min(exited)]}")
        view, give_up = network.progress.view, time.monotonic() + _REST_SECONDS
        # On a busy machine, a late agent can leave its neighbours out of date for a moment.
        while True:
            result = network.progress.result(now := time.monotonic())
            is_current = not view.stale(view.answering(now))
            has_rested = view.rested_for(now) >= _REST_HEARTBEATS
            if now >= give_up or (result.converged and is_current and has_rested):
                break
            network.listen()
            network.progress.update(time.monotonic())
        network.stop_watching()
        self.converged, self.warnings = result.converged, result.warnings
        if not result.converged:
            self.warnings = [*self.warnings, f"the agents had not converged: {why_not(result)}"]
        self.mbps = _stream_mbps(result)

    def kill(self, node: str) -> None:
        if process := self._network.processes.pop(node, None):
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
            # As the first process of our namespace, we inherit its forwarder.
            with suppress(ChildProcessError):
                while True:
                    os.waitpid(-process.pid, 0)

    def start(self, node: str) -> None:
        self.kill(node)
        # A node that no stream needs may have no agent.
        if agent_file(self._network.folder, node).exists():
            self._network.start([node])

    def is_running(self, node: str) -> bool:
        return node in self._network.pids()

    def apply(self, scenario: Scenario, via: str | None) -> change.ChangeOutcome:
        outcome = change.apply(self._with_radios(scenario), self._network.folder, {}, via)
        self._nodes = set(scenario.file.nodes)
        return outcome

    def join(self, scenario: Scenario) -> change.ChangeOutcome:
        new = membership.join(self._with_radios(scenario), self._network.folder)
        self._nodes.update(new)
        return change.ChangeOutcome([], new, [], {}, growth_withheld=False)

    def start_and_stop(self, outcome: change.ChangeOutcome) -> None:
        self._network.stop(outcome.to_stop)
        self._network.start(outcome.to_start)

    def problems(self) -> list[str]:
        status = ask(self._network.folder)[1].network
        agents = status.agents.items() if status else ()
        return [f"{name}: {problem}" for name, agent in agents for problem in agent.problems]

    def _with_radios(self, scenario: Scenario) -> Scenario:
        nodes = {
            name: node.model_copy(update={"radio": self._radio})
            for name, node in scenario.file.nodes.items()
        }
        return derive(scenario.file.model_copy(update={"nodes": nodes}), scenario.path)

    @contextmanager
    def _host_of(self, agent: str) -> Iterator[dict[str, str]]:
        """By wire, the machine's clock stands for a time service."""
        with self._hosts.inside(agent) if agent in self._nodes else nullcontext():
            yield HostClock.at_power_on(agent).environment(self._clock) if self._clock else {}


class Babel:
    """babeld with its defaults but for the addresses announced, or tuned by a careful operator."""

    def __init__(self, scenario: Scenario, trial: Trial, hosts: Hosts) -> None:
        file, self._hosts = scenario.file, hosts
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        assert file.forwarding
        self._address = addresses(file)
        announced = f"redistribute local ip {file.forwarding.subnet} allow"
        hello_seconds = _HELLO_SECONDS[trial.system]
        interface = f"interface {INTERFACE} type wireless hello-interval {hello_seconds}"
        rules = announced, "redistribute local deny", interface
        command = [program("babeld"), "-c", os.devnull, "-I", "", "-S", ""]
        command += (word for rule in rules for word in ("-C", rule))
        self._command = command
        self._mtu = file.forwarding.mtu if trial.system == "babel-tuned" else None
        for name, address in self._address.items():
            with hosts.inside(name):
                batch("ip", [f"address add {address}/32 dev {INTERFACE}"])
                if trial.system == "babel-tuned":
                    self._shape([each for each in file.streams.values() if each.source == name])
            self._run(name)
        self.bundle: Path | None = None
        # UDP is offered what our plan would carry.
        self.mbps = _stream_mbps(find_optimum(scenario, trial.settings, None, None, lambda _: None))

        ends = {name: (each.source, each.destination) for name, each in file.streams.items()}
        give_up = time.monotonic() + _ROUTE_SECONDS
        while unrouted := [name for name, pair in ends.items() if not self._are_joined(*pair)]:
            if exited := [name for name, each in self._processes.items() if each.poll()]:
                raise OSError(f"babeld has exited on {exited[0]}")
            if time.monotonic() >= give_up:
                break
            time.sleep(0.2)
        time.sleep(_SETTLE_HELLOS * hello_seconds)
        self.converged = not unrouted
        self.warnings = [f"babeld found no route for {name}" for name in unrouted]

    def kill(self, node: str) -> None:
        self._processes[node].kill()
        self._processes[node].wait()

    def start(self, node: str) -> None:
        with self._hosts.inside(node):
            for family in "-4", "-6":
                batch("ip", ["route flush proto babel"], family)
        # It has lost its sequence number, so under its old id others might ignore it for minutes.
        self._run(node, "-r")

    def is_running(self, node: str) -> bool:
        return self._processes[node].poll() is None

    def problems(self) -> list[str]:
        return []

    def _run(self, node: str, *flags: str) -> None:
        with self._hosts.inside(node):
            if self._mtu:
                batch("ip", [f"link set {INTERFACE} mtu {self._mtu}"])
            command = [*self._command, *flags]
            self._processes[node] = subprocess.Popen(command, stderr=subprocess.DEVNULL)

    def _shape(self, streams: list[Stream]) -> None:
        """Hold a source's streams to their demands. All else, in class 0, passes as it comes."""
        if not any(stream.max_mbps for stream in streams):
            return
        lines = [f"qdisc add dev {INTERFACE} root handle 1: htb"]
        for number, stream in enumerate(streams, 1):
            source, destination = self._address[stream.source], self._address[stream.destination]
            match = f"match ip src {source}/32 match ip dst {destination}/32"
            if stream.port:
                match += f" match ip dport {stream.port} 0xffff"
            if stream.max_mbps:
                lines += shaping(INTERFACE, number, stream.max_mbps * _ETHERNET_OVERHEAD_FACTOR)
            lines.append(
                f"filter add dev {INTERFACE} parent 1: protocol ip prio {1 if stream.port else 2} "
                f"u32 {match} flowid 1:{number if stream.max_mbps else 0:x}"
            )
        batch("tc", lines)

    def _are_joined(self, a: str, b: str) -> bool:
        return self._has_route(a, b) and self._has_route(b, a)

    def _has_route(self, sender: str, receiver: str) -> bool:
        with self._hosts.inside(sender), socket.socket(type=socket.SOCK_DGRAM) as probe:
            return not probe.connect_ex((str(self._address[receiver]), 1))
