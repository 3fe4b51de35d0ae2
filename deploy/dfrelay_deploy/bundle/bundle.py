"""A bundle: a scenario cut into one file for each agent, and one for the operator.

operator.json       the operator's key, the agents' addresses, and the scenario
agents/NAME.yaml    one agent's key, links and neighbours
state/NAME.json     what a control node holds, kept up to date by that node
files/              what radios need, if the agents run on other hosts
"""

import pkgutil
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError
from dfrelay.model.entries import COORDINATOR
from dfrelay.model.scenario import Scenario
from dfrelay.optimise.chosen import check_method
from dfrelay.settings import Settings
from dfrelay_agents.control.optimisers import OPTIMISERS
from dfrelay_agents.files.config import (
    ON_AIR,
    AgentConfig,
    ControlPart,
    Peer,
    RoleName,
    Timing,
    read_config,
    write_config,
)
from dfrelay_agents.files.store import FileStore, StoredGrant
from dfrelay_agents.transport.sockets import new_secret_key, public_key
from dfrelay_coordinator.observe.roster import (
    ROSTER_FILE,
    Addressing,
    Member,
    Roster,
    neighbours_in,
    read_roster,
    write_roster,
)
from dfrelay_deploy import released
from dfrelay_deploy.bundle import addresses
from dfrelay_deploy.bundle.addresses import Endpoint
from dfrelay_deploy.bundle.air import AirWiring
from dfrelay_deploy.bundle.attachments import Attachments, needed_by
from dfrelay_deploy.bundle.wiring import Entries, Wiring


def agent_file(folder: Path, name: str) -> Path:
    return folder / "agents" / f"{name}.yaml"


@dataclass(frozen=True)
class Bundle:
    roster: Roster
    configs: dict[str, AgentConfig]
    first_grants: dict[str, StoredGrant] = field(default_factory=dict)
    """The starting shares. They are safe to store only when no control node has run yet."""
    attachments: Attachments = field(default_factory=Attachments)

    @classmethod
    def read(cls, folder: Path) -> "Bundle":
        """An agent whose file is missing is left out, and so gets a new file and key."""
        roster = read_roster(folder)
        paths = {
            name: agent_file(folder, name)
            for name, each in roster.agents.items()
            if each.address != ON_AIR
        }
        try:
            return cls(roster, {n: read_config(path) for n, path in paths.items() if path.exists()})
        except InputError as error:
            raise InputError(
                f"{error}\nDelete that file to get a new one, with a new key."
            ) from None

    @classmethod
    def read_if_any(cls, folder: Path) -> "Bundle | None":
        if folder.exists() and not folder.is_dir():
            raise InputError(f"{folder}: is a file; name a folder for the bundle")
        return cls.read(folder) if (folder / ROSTER_FILE).exists() else None

    @property
    def control_parts(self) -> dict[str, ControlPart]:
        return {name: config.control for name, config in self.configs.items() if config.control}

    @property
    def radio_files(self) -> set[str]:
        return {path for config in self.configs.values() for path in needed_by(config)}

    def grants_from_nothing(self, scenario: Scenario) -> dict[str, StoredGrant]:
        """The starting shares under the present tenures, for a network with no state left."""
        if self.roster.settings.fixed_shares or self.roster.is_on_air:
            return {}
        return _wiring(scenario, self.roster.format).starting_grants(self.control_parts)

    def rebuilt(
        self, scenario: Scenario, hosts: dict[str, str], keep: Collection[str] = ()
    ) -> "Bundle":
        """For another scenario, while its agents run."""
        roster = self.roster
        return build(
            scenario,
            roster.settings,
            addressing=roster.addressing.model_copy(update={"hosts": hosts}),
            timing=roster.timing,
            secure=roster.secret_key is not None,
            previous=self,
            live=True,
            protocol=roster.format,
            keep=keep,
        )

    def write(self, folder: Path) -> None:
        """Write what differs from the bundle that is there, and remove agents that have left."""
        before = Bundle.read_if_any(folder)
        self.attachments.write(folder)
        for name, config in self.configs.items():
            if before is None or before.configs.get(name) != config:
                write_config(agent_file(folder, name), config)
        for name, grant in self.first_grants.items():
            FileStore(agent_file(folder, name)).save_grant(grant)
        if before is None or before.roster != self.roster:
            write_roster(folder, self.roster)
        for name in before.configs.keys() - self.configs.keys() if before else ():
            agent_file(folder, name).unlink(missing_ok=True)


def protocol_for(scenario: Scenario, settings: Settings) -> int:
    """Protocol 1 is the paper's. Its other methods take peaks too, but only cap their plan."""
    if scenario.file.format > 1:
        check_method(scenario, settings)
    return 2 if scenario.mesh and settings.method == "balance" else 1


def least_heartbeat(scenario: Scenario) -> float:
    return scenario.file.forwarding.frame_ms / 1000 if scenario.file.forwarding else 0.0


def roles(
    scenario: Scenario, settings: Settings, protocol: int | None = None
) -> dict[str, RoleName]:
    """The agents of a scenario."""
    return _wiring(scenario, protocol or protocol_for(scenario, settings)).roles(settings)


def hosted(scenario: Scenario, settings: Settings) -> dict[str, RoleName]:
    """The agents that must be given a host. On the air, nodes run the others by themselves."""
    is_on_air = Addressing().puts_on_air(scenario.file)
    return {
        n: role for n, role in roles(scenario, settings).items() if role == "node" or not is_on_air
    }


def build(
    scenario: Scenario,
    settings: Settings,
    *,
    addressing: Addressing | None = None,
    timing: Timing | None = None,
    secure: bool = True,
    previous: Bundle | None = None,
    live: bool = False,
    protocol: int | None = None,
    keep: Collection[str] = (),
) -> Bundle:
    """Agents of `previous` keep their keys and addresses, and their revision unless they change.

    `live` says that they are running, and so can sort out a change of the groups themselves.
    The files of those in `keep` stay as they are.
    """
    addressing, timing = addressing or Addressing(), timing or Timing()
    if timing.heartbeat < (least := least_heartbeat(scenario)):
        raise InputError(
            f"{scenario.path}: forwarding.frame_ms: is longer than the heartbeat, so leases would "
            f"end too soon for replies; shorten it, or bundle with --heartbeat {least:g}"
        )
    protocol = protocol or protocol_for(scenario, settings)
    wiring = _wiring(scenario, protocol)
    if not wiring.cells:
        raise InputError(f"{scenario.path}: no node reaches another; add power or relays")
    role, old = wiring.roles(settings), previous.configs if previous else {}
    is_on_air = addressing.puts_on_air(scenario.file)
    seats = {name: each for name, each in role.items() if is_on_air and each != "node"}
    role = {name: each for name, each in role.items() if name not in seats}
    addresses.check_unseated(addressing.hosts, seats)
    addresses.check_agents(addressing.hosts, role)

    def secret(known: str | None) -> str | None:
        return (known or new_secret_key()) if secure else None

    secret_keys = {name: secret(old[name].secret_key if name in old else None) for name in role}
    operator_key = secret(previous.roster.secret_key if previous else None)
    kept_places = _places_to_keep(previous, addressing)
    if is_on_air and not addressing.socket_folder:
        places = addresses.assign_on_air(scenario.file, addressing)
    else:
        places = addresses.assign(role, addressing, kept_places)
    peers = {
        name: Peer(role=role[name], address=places[name].address, key=key and public_key(key))
        for name, key in secret_keys.items()
    }
    if previous:
        peers |= {name: previous.roster.agents[name] for name in peers.keys() & keep}
    attachments = Attachments(
        copy=bool(addressing.hosts) or (is_on_air and not addressing.socket_folder)
    )
    neighbours = neighbours_in(wiring.together, wiring.cells, settings)
    same_layout = previous is not None and (
        live or _same_layout(previous, scenario, wiring, settings)
    )
    grants = wiring.starting_grants(previous.control_parts if previous and same_layout else {})
    revoked = _revoked(previous, peers) if is_on_air and secure else ()
    air = AirWiring(wiring, settings, grants, operator_key, revoked) if is_on_air else None

    def entries_of(name: str) -> Entries:
        if role[name] == "coordinator":
            return {"coordinator": wiring.coordinator_part()}
        if role[name] == "control":
            return {"control": wiring.control_part(name, grants[name], settings)}
        radio = scenario.file.nodes[name].radio
        radio = radio and attachments.carry(name, radio, scenario.folder)
        entries = wiring.radio_entries(name, radio, plans_only=addressing.plans_only)
        return entries | ({"air": air.part(name, peers[name].key, entries["node"])} if air else {})

    configs = {name: config for name, config in old.items() if name in keep}
    for name in role:
        if name in keep:
            continue
        config = AgentConfig(
            format=protocol,
            name=name,
            role=role[name],
            revision=old[name].revision if name in old else 1,
            listen=places[name].listen,
            secret_key=secret_keys[name],
            operator_key=operator_key and public_key(operator_key),
            frame=scenario.file.slots,
            settings=settings,
            timing=timing,
            peers={} if air else {peer: peers[peer] for peer in sorted(neighbours[name])},
            **entries_of(name),
        )
        configs[name] = config if old.get(name, config) == config else revised(config)
    members = {
        name: Member(**dict(peer) | ({} if name in keep else {"revision": configs[name].revision}))
        for name, peer in peers.items()
    }
    members |= {
        n: Member(role=each, address=ON_AIR, key=None, revision=0) for n, each in seats.items()
    }
    roster = Roster(
        format=protocol,
        secret_key=operator_key,
        settings=settings,
        timing=timing,
        addressing=addressing,
        agents=members,
        revoked=revoked,
        scenario=scenario.file.model_copy(update={"name": scenario.name}),
    )
    stores_grants = not (same_layout or settings.fixed_shares or is_on_air)
    return Bundle(roster, configs, grants if stores_grants else {}, attachments)


def check_radios(scenario: Scenario) -> None:
    """Raise InputError if a radio's driver or file cannot be found."""
    attachments = Attachments()
    for name, node in scenario.file.nodes.items():
        if node.radio:
            attachments.carry(name, node.radio, scenario.folder)


def revised(config: AgentConfig, **changes: Any) -> AgentConfig:
    return config.model_copy(update={"revision": config.revision + 1, **changes})


def _revoked(previous: Bundle | None, peers: Mapping[str, Peer]) -> tuple[str, ...]:
    """A credential never expires, so a key that is no longer a node's must be revoked."""
    if previous is None or not previous.roster.is_on_air:
        return ()
    gone = {each.key for each in previous.roster.agents.values() if each.key}
    gone -= {each.key for each in peers.values()}
    return tuple(sorted(gone.union(previous.roster.revoked)))


def _places_to_keep(previous: Bundle | None, addressing: Addressing) -> dict[str, Endpoint]:
    before = previous.roster.addressing if previous else addressing
    if previous is None or before != addressing.model_copy(update={"hosts": before.hosts}):
        return {}
    members = previous.roster.agents
    return {name: Endpoint(c.listen, members[name].address) for name, c in previous.configs.items()}


def _wiring(scenario: Scenario, protocol: int) -> Wiring:
    wiring: Wiring = pkgutil.resolve_name(OPTIMISERS[protocol].wiring)(scenario)
    return wiring


def _same_layout(previous: Bundle, scenario: Scenario, wiring: Wiring, settings: Settings) -> bool:
    """Whether what control nodes have stored still cannot overlap."""
    before = previous.roster.load_scenario(scenario.folder)
    kept_apart = released.radios_kept_apart(previous.configs.get(COORDINATOR))
    return (
        previous.roster.format == wiring.protocol
        and previous.roster.settings.fixed_shares == settings.fixed_shares
        and before.file.slots == scenario.file.slots
        and set(map(frozenset, before.groups)) == set(map(frozenset, scenario.groups))
        and (settings.fixed_shares or kept_apart.issuperset(map(tuple, wiring.shared_radios)))
    )
