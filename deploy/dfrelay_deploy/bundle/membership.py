"""Adding a node to a mesh that has no wires, and shutting one out. No other node's file changes."""

import time
from dataclasses import replace
from pathlib import Path

from dfrelay.errors import InputError, check_known, listed
from dfrelay.model.addresses import addresses
from dfrelay.model.entries import Control, ScenarioFile
from dfrelay.model.gains import Gains
from dfrelay.model.scenario import Scenario, derive
from dfrelay_coordinator.observe.relayed import RelayedWatch, check_via
from dfrelay_coordinator.observe.roster import Roster
from dfrelay_deploy.bundle.bundle import Bundle

_PATIENCE_HEARTBEATS = 10


def join(scenario: Scenario, folder: Path) -> list[str]:
    """Write the files of the scenario's nodes that the bundle lacks. Returns their names."""
    before = _read(folder, "join", "use `dfrelay apply`, which tells the new node's neighbours")
    running = before.roster.load_scenario(folder)
    new = [name for name in scenario.file.nodes if name not in running.file.nodes]
    if not new:
        raise InputError(f"{scenario.path}: has no node that {folder} lacks; add one under 'nodes'")
    _rebuilt(before, derive(_grafted(running, scenario, new), scenario.path), new).write(folder)
    return new


def revoke(name: str, folder: Path, via: str | None) -> list[str]:
    """Withdraw a node's key, and write it a new file. Returns the nodes that did not confirm."""
    before = _read(folder, "revoke", "delete that agent's file, and use `dfrelay apply`")
    roster = before.roster
    check_known("NODE", name, roster.scenario.nodes, "node")
    if roster.secret_key is None:
        raise InputError(f"{folder}: is insecure, so it has no keys to revoke; bundle it again")
    check_via(roster, via)
    others = {other: config for other, config in before.configs.items() if other != name}
    after = _rebuilt(replace(before, configs=others), roster.load_scenario(folder), [name])
    after.write(folder)
    return _spread(after.roster, name, via)


def _read(folder: Path, command: str, instead: str) -> Bundle:
    found = Bundle.read(folder)
    if not found.roster.is_on_air:
        raise InputError(
            f"{command}: is for a mesh with 'forwarding.control: air'; here, {instead}"
        )
    return found


def _grafted(running: Scenario, edited: Scenario, new: list[str]) -> ScenarioFile:
    """The running scenario with the new nodes, and with all that it had derived left as it is."""
    old, typed, mesh = running.file, edited.file, running.mesh
    assert mesh
    if not typed.forwarding:
        raise InputError(f"{edited.path}: has no 'forwarding'; name the scenario of this mesh")
    before, after = addresses(old), addresses(typed)
    if moved := [name for name in before.keys() & after.keys() if before[name] != after[name]]:
        raise InputError(
            f"{edited.path}: would move the address of {listed(sorted(moved))}; put new nodes "
            "last, or give each node an 'address'"
        )
    cell_of = {name: mesh.cells[cell] for name, cell in zip(mesh.nodes, mesh.own_cell, strict=True)}
    nodes = {
        name: each.model_copy(update={"control": cell_of[name]}) for name, each in old.nodes.items()
    }
    gains, known = Gains(typed), [name for name in old.nodes if name in typed.nodes]
    for name in new:
        nearest = max(known, key=lambda other: gains.db(name, other), default=next(iter(old.nodes)))
        cell = typed.nodes[name].control or cell_of[nearest]
        if cell not in cell_of.values():
            raise InputError(
                f"{edited.path}: nodes.{name}.control: {cell} is a new cell, of which all nodes "
                "must be told; use `dfrelay apply`"
            )
        nodes[name] = typed.nodes[name].model_copy(update={"control": cell, "address": after[name]})
    ends = ((each, {each.sender, each.receiver}) for each in typed.gains)
    measured = [each for each, pair in ends if pair <= nodes.keys() and not pair.isdisjoint(new)]
    changes = {
        "nodes": nodes,
        "gains": (*old.gains, *measured),
        "controls": {cell: old.controls.get(cell, Control()) for cell in mesh.cells},
        "exclusive": running.groups,
        "derived": (),
    }
    return old.model_copy(update=changes)


def _rebuilt(before: Bundle, scenario: Scenario, names: list[str]) -> Bundle:
    """With new files for these nodes alone."""
    roster = before.roster
    built = before.rebuilt(scenario, roster.addressing.hosts, keep=roster.agents.keys() - names)
    return replace(
        built, roster=built.roster.model_copy(update={"unconfirmed": roster.unconfirmed})
    )


def _spread(roster: Roster, revoked: str, via: str | None) -> list[str]:
    waiting = {name for name, each in roster.agents.items() if each.role == "node"} - {revoked}
    heartbeat, send_at = roster.timing.heartbeat, 0.0
    give_up = time.monotonic() + _PATIENCE_HEARTBEATS * heartbeat
    with RelayedWatch(roster, via) as watch:
        while waiting and time.monotonic() < give_up:
            for name, report in watch.reports(0.1):
                if report.revoked >= len(roster.revoked):
                    waiting.discard(name)
                elif time.monotonic() >= send_at:
                    send_at = time.monotonic() + heartbeat
                    watch.revoke()
    return sorted(waiting)
