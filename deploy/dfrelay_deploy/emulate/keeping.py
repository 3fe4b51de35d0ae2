"""What a user may do to an emulation that is kept up: `dfrelay air`, `apply` and `join`."""

import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from dfrelay.errors import InputError, check_known
from dfrelay.model.entries import StoredScenario
from dfrelay.model.scenario import Scenario, derive
from dfrelay_deploy.bundle.change import ChangeOutcome
from dfrelay_deploy.emulate.air import Medium
from dfrelay_deploy.emulate.hosts import Hosts
from dfrelay_deploy.emulate.systems import Agents, Babel
from dfrelay_deploy.emulate.trial import Trial, emulated, full_power_dbm, node_lines


class Keeper:
    def __init__(
        self,
        trial: Trial,
        hosts: Hosts,
        air: Medium,
        system: Agents | Babel,
        tell: Callable[[str], None],
    ) -> None:
        self._file, self._radio = trial.file, trial.radio
        self._hosts, self._air, self._system, self._tell = hosts, air, system, tell

    def handle(self, action: str, arguments: dict[str, Any]) -> Any:
        whole: dict[str, Callable[..., Any]] = {
            "stop": self._stop,
            "start": self._start,
            "apply": self._apply,
            "join": self._join,
        }
        if action in whole:
            return whole[action](**arguments)
        with self._air.changing() as air:
            if action == "drop":
                return air.drop(**arguments)
            gradual: dict[str, Callable[..., None]] = {
                "fade": air.fade,
                "restore": air.restore,
                "move": air.move,
            }
            return gradual[action](**arguments, now=time.monotonic())

    def _stop(self, node: str) -> None:
        check_known("NODE", node, self._file.nodes, "node")
        self._hosts.switch_off(node)
        self._system.kill(node)

    def _start(self, node: str) -> None:
        check_known("NODE", node, self._file.nodes, "node")
        if self._system.is_running(node):
            raise InputError(f"NODE: {node} is running; to restart it, stop it first")
        self._power_up(node)
        self._system.start(node)

    def _power_up(self, node: str) -> None:
        self._air.tune(node, full_power_dbm(self._file.nodes[node]))
        self._hosts.switch_on([node])

    def _apply(self, tree: dict[str, Any], path: str, via: str | None) -> dict[str, Any]:
        return asdict(self._change(tree, path, lambda system, new: system.apply(new, via)))

    def _join(self, tree: dict[str, Any], path: str) -> list[str]:
        return self._change(tree, path, Agents.join).new_hosts

    def _change(
        self, tree: dict[str, Any], path: str, move: Callable[[Agents, Scenario], ChangeOutcome]
    ) -> ChangeOutcome:
        system, before = self._system, self._file
        if not isinstance(system, Agents):
            raise InputError("apply: a baseline has no agents; start the emulator again instead")
        typed = derive(TypeAdapter(StoredScenario).validate_python(tree), Path(path))
        scenario = emulated(typed, None, self._radio)
        file = scenario.file
        for key in "noise_dbm", "fading":
            if getattr(file, key) != getattr(before, key):
                raise InputError(
                    f"{path}: {key}: a running medium cannot change it; put it back, or start "
                    "the emulator again"
                )
        # Drivers look their neighbours up at once. If the scenario is refused, these stay off.
        self._hosts.add(file.nodes)
        self._air.add_radios()
        outcome = move(system, scenario)
        self._file = file
        with self._air.changing() as air:
            air.follow(file)
        for node in before.nodes.keys() - file.nodes.keys():
            self._hosts.switch_off(node)
        for node in (added := [name for name in file.nodes if name not in before.nodes]):
            self._power_up(node)
        system.start_and_stop(outcome)
        lines = node_lines(file, {node: self._hosts.entrance(node) for node in added})
        for line in lines:
            self._tell(line)
        return replace(outcome, to_start=[], to_stop=[], new_hosts=lines)
