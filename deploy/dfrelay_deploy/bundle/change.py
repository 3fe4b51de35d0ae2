"""Moving a running network, and its bundle, to an edited scenario."""

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay.model.scenario import Scenario
from dfrelay.plan import slots
from dfrelay_agents.files.config import AgentConfig
from dfrelay_coordinator.observe.relayed import check_via, open_watch
from dfrelay_coordinator.observe.roster import Retiring
from dfrelay_coordinator.observe.watch import Watch
from dfrelay_deploy.bundle import addresses, bundle
from dfrelay_deploy.bundle.bundle import Bundle, revised
from dfrelay_deploy.released import carried_over

# Transmitters must know a link before it is offered, and have dropped a control node before the
# coordinator hands on what that node held.
_ORDER = (("source", "relay", "node"), ("control", "retired"), ("coordinator",))
# Connecting and storing a file take their time, however brisk the heartbeat.
_LEAST_PATIENCE_SECONDS = 4.0
_PATIENCE_ON_AIR = 5  # All files leave through one node there, within its cap on airtime.


@dataclass(frozen=True)
class ChangeOutcome:
    told: list[str]
    to_start: list[str]
    to_stop: list[str]
    unreached: dict[str, str]
    """The agents that did not take the change, each with the reason."""
    growth_withheld: bool
    new_hosts: list[str] = field(default_factory=list)
    """In an emulator, a line for each node that it has added, as `emulate --keep` prints them."""


def apply(
    scenario: Scenario, folder: Path, hosts: Mapping[str, str], via: str | None = None
) -> ChangeOutcome:
    """Nothing is written or sent until the whole scenario has been accepted."""
    before = Bundle.read(folder)
    roster = before.roster
    scenario = carried_over(scenario, roster)
    if scenario.file.slots != roster.scenario.slots:
        raise InputError(
            f"slots: a running network cannot change its frame of {roster.scenario.slots}; "
            "stop it and write the bundle again"
        )
    if scenario.file.format > roster.format:
        raise InputError(
            f"{scenario.path}: has {scenario.beyond_the_paper}, for which the agents must speak "
            "another protocol; stop the network and write the bundle again"
        )
    if roster.addressing.puts_on_air(scenario.file) != roster.is_on_air:
        raise InputError(
            f"{scenario.path}: forwarding.control: a running network cannot change it; stop the "
            "network and write the bundle again"
        )
    if roster.is_on_air:
        return _apply_on_air(scenario, folder, before, hosts, via)
    check_via(roster, via)
    names = bundle.roles(scenario, roster.settings, roster.format)
    if moved := [name for name in hosts if name in before.configs or name not in names]:
        raise InputError(f"--host: {moved[0]} is not a new agent; only those can be placed here")
    if hosts and not roster.addressing.hosts:
        raise InputError(
            "--host: this network is on one machine; write the bundle again to spread it"
        )
    placed = addresses.spread(names, roster.addressing.hosts | dict(hosts))
    placed = {name: host for name, host in placed.items() if name in names or name == "*"}

    def rebuilt(previous: Bundle) -> Bundle:
        return previous.rebuilt(scenario, placed)

    after = rebuilt(before)
    interim = _without_growth(before, after)
    current, told, unreached = _move(folder, before, interim or after, drain=interim is not None)
    released = interim is not None and _has_been_released(before, after, unreached)
    if released:
        current, grown, unreached = _move(folder, current, rebuilt(current), drain=False)
        told = list(dict.fromkeys(told + grown))
    return ChangeOutcome(
        told=[name for name in told if name in current.configs and name in before.configs],
        to_start=[name for name in current.configs if name not in before.configs],
        to_stop=[name for name in before.configs if name not in current.configs],
        unreached={n: why for n, why in unreached.items() if n in before.configs or n not in names},
        growth_withheld=interim is not None and not released,
    )


def _apply_on_air(
    scenario: Scenario, folder: Path, before: Bundle, hosts: Mapping[str, str], via: str | None
) -> ChangeOutcome:
    """The others revoke the key of a node that has left, and no grant is stored anywhere."""
    roster, nodes = before.roster, scenario.file.nodes
    placed = {
        n: at for n, at in (roster.addressing.hosts | dict(hosts)).items() if n in (*nodes, "*")
    }
    after = before.rebuilt(scenario, placed | dict(hosts))
    if roster.settings.fixed_shares and _fixed_slots(before) != _fixed_slots(after):
        raise InputError(
            f"{scenario.path}: moves fixed shares, which could overlap on the air meanwhile; stop "
            "the network and write the bundle again"
        )
    concerned = {
        name: config
        for name, config in after.configs.items()
        if before.configs.get(name, config) != config or name in roster.unconfirmed
    }
    with open_watch(after.roster, via) as watch:
        _store(after, folder, sorted(concerned))
        unreached = _tell(watch, concerned, _PATIENCE_ON_AIR * roster.timing.silence, drain=False)
    _store(after, folder, sorted(unreached))
    return ChangeOutcome(
        told=[name for name in concerned if name not in unreached],
        to_start=[name for name in after.configs if name not in before.configs],
        to_stop=[name for name in before.configs if name not in after.configs],
        unreached=unreached,
        growth_withheld=False,
    )


def _fixed_slots(built: Bundle) -> set[tuple[str | None, str]]:
    parts = ((each.node, each.air) for each in built.configs.values())
    return {(n.control, str(air.control.slots)) for n, air in parts if n and air and air.control}


def _store(
    built: Bundle, folder: Path, unconfirmed: list[str], retiring: Mapping[str, Retiring] = {}
) -> Bundle:
    left = {name: each for name, each in retiring.items() if name in unconfirmed}
    roster = built.roster.model_copy(update={"unconfirmed": unconfirmed, "retiring": left})
    (written := replace(built, roster=roster)).write(folder)
    return written


def _without_growth(before: Bundle, after: Bundle) -> Bundle | None:
    """`after`, less whatever would hand on spectrum that is still held. None if nothing would.

    The operator must see it released first when shares are fixed, and when the coordinator is to
    forget a control node.
    """
    configs, members = dict(after.configs), dict(after.roster.agents)
    for name, config in after.configs.items():
        was = before.configs.get(name)
        if new := config.control:
            old = was.control if was else None
            mask = slots.from_ranges(new.slots) & slots.from_ranges(old.slots if old else [])
            share = min(new.share, old.share if old else 0.0)
            part = new.model_copy(update={"share": share, "slots": slots.to_ranges(mask)})
            configs[name] = config.model_copy(update={"control": part})
        elif was and config.coordinator and was.peers.keys() - config.peers.keys():
            configs[name], members[name] = was, before.roster.agents[name]
    roster = after.roster.model_copy(update={"agents": members})
    return None if configs == after.configs else replace(after, roster=roster, configs=configs)


def _has_been_released(before: Bundle, after: Bundle, unreached: Collection[str]) -> bool:
    """Whether all that was given up is off the air. May wait for a lease to lapse."""
    roster = before.roster
    members = roster.agents | {name: each.member for name, each in roster.retiring.items()}
    controls = {name for name, member in members.items() if member.role == "control"}
    leaving = controls - after.configs.keys()
    if roster.settings.fixed_shares and not (controls - leaving).isdisjoint(unreached):
        return False
    # A transmitter that has its new file no longer listens to a control node that has left.
    if leaving and any(members[n].role in _ORDER[0] for n in unreached if n in members):
        if not leaving.isdisjoint(unreached):
            return False
        time.sleep(roster.timing.lease + roster.timing.repeat)
    return True


def _move(
    folder: Path, before: Bundle, after: Bundle, *, drain: bool
) -> tuple[Bundle, list[str], dict[str, str]]:
    """Store `after` and tell the agents concerned. Returns it, the told and the unreached."""
    retiring = {n: each for n, each in before.roster.retiring.items() if n not in after.configs}
    for name in before.configs.keys() - after.configs.keys():
        empty = dict.fromkeys(("secret_key", "transmitter", "node", "control", "coordinator"))
        config = revised(before.configs[name], role="retired", peers={}, **empty)
        retiring[name] = Retiring(member=before.roster.agents[name], config=config)
    concerned = {
        name: config
        for name, config in after.configs.items()
        if before.configs.get(name, config) != config or name in before.roster.unconfirmed
    } | {name: each.config for name, each in retiring.items()}

    # If we are interrupted, the next `apply` finds the list and finishes the job.
    _store(after, folder, sorted(concerned), retiring)
    members = after.roster.agents | {name: each.member for name, each in retiring.items()}
    timing = after.roster.timing
    patience = max(timing.silence, _LEAST_PATIENCE_SECONDS) + drain * timing.lease
    unreached: dict[str, str] = {}
    for roles in _ORDER:
        batch = {name: config for name, config in concerned.items() if config.role in roles}
        with Watch(after.roster, agents={name: members[name] for name in batch}) as watch:
            unreached |= _tell(watch, batch, patience, drain)
    for name in retiring:
        bundle.agent_file(folder, name).unlink(missing_ok=True)
    stored = _store(after, folder, sorted(unreached), retiring)
    return stored, [n for n in concerned if n not in unreached], unreached


def _tell(
    watch: Watch, configs: Mapping[str, AgentConfig], patience: float, drain: bool
) -> dict[str, str]:
    waiting = dict.fromkeys(configs, "does not answer")
    send_at = dict.fromkeys(configs, 0.0)
    give_up = time.monotonic() + patience
    while waiting and time.monotonic() < give_up:
        for name, report in watch.reports(0.1):
            if name not in waiting:
                continue
            if report.revision < configs[name].revision:
                waiting[name] = "; ".join(report.problems) or "has not taken the change"
                if time.monotonic() >= send_at[name]:
                    send_at[name] = time.monotonic() + patience / 8
                    watch.configure(configs[name])
            elif drain and report.is_draining:
                waiting[name] = "has transmitters that may still use its old slots"
            else:
                del waiting[name]
    return {name: watch.problems.get(name, why) for name, why in waiting.items()}
