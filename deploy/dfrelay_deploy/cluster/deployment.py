"""What a cluster is to run, worked out without asking any host."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from dfrelay.errors import InputError, listed
from dfrelay.model.scenario import Scenario
from dfrelay.settings import Settings
from dfrelay_agents.files.config import AgentConfig, Timing
from dfrelay_coordinator.observe.roster import Addressing
from dfrelay_deploy.bundle import bundle
from dfrelay_deploy.bundle.addresses import check_unseated
from dfrelay_deploy.bundle.bundle import Bundle
from dfrelay_deploy.cluster.assignment import assign_hosts
from dfrelay_deploy.cluster.inventory import read_inventory
from dfrelay_deploy.cluster.record import RECORD_FILE, ClusterRecord, read_record
from dfrelay_deploy.released import carried_over


@dataclass(frozen=True)
class Deployment:
    scenario: Scenario
    bundle: Bundle
    host_of: dict[str, str]
    addresses: dict[str, str]
    """The address of each host that gets agents, or that may still have some."""
    known: set[str]
    """The hosts whose present agents are this network's."""
    lease: float
    """How long a running transmitter may outlive its control node."""

    def configs_on(self, host: str) -> dict[str, AgentConfig]:
        return {
            name: self.bundle.configs[name] for name, its in self.host_of.items() if its == host
        }


def prepare_deployment(
    scenario: Scenario,
    settings: Settings,
    inventory: Path,
    folder: Path,
    *,
    asked: Mapping[str, str],
    first_port: int | None,
    forget: Collection[str],
    timing: Timing,
    secure: bool,
) -> Deployment:
    hosts, previous = read_inventory(inventory), Bundle.read_if_any(folder)
    scenario = carried_over(scenario, previous.roster if previous else None)
    record = (
        read_record(folder)
        if (folder / RECORD_FILE).exists()
        else ClusterRecord(inventory=inventory)
    )
    found = record.find_in(hosts)
    if present := [name for name in forget if name in hosts]:
        raise InputError(f"--forget: {listed(present)} is still in {inventory}; take it out first")
    if missing := [name for name, now in found.items() if not now and name not in forget]:
        raise InputError(
            f"{inventory}: lacks {listed(missing)}, which may still run agents; put it back and "
            f"move them with --host or, if it is switched off for good, add --forget {missing[0]}"
        )

    host_at = record.hosts_by_address(hosts)
    before = previous.roster.addressing if previous else Addressing()
    kept = {name: host for name, at in before.hosts.items() if (host := host_at.get(at))}
    if previous:
        # An agent that could not be stopped gets a new key, so that nobody heeds its old self.
        configs = {name: config for name, config in previous.configs.items() if name in kept}
        previous = replace(previous, configs=configs)

    roles = bundle.hosted(scenario, settings)
    nodes = [name for name, role in roles.items() if role == "node"]
    check_unseated(asked, bundle.roles(scenario, settings).keys() - roles.keys())
    host_of = assign_hosts(roles, hosts, asked, kept, nodes if scenario.file.forwarding else ())
    addressing = Addressing(
        hosts={name: hosts[host] for name, host in host_of.items()},
        first_port=first_port or before.first_port,
    )
    built = bundle.build(
        scenario, settings, addressing=addressing, timing=timing, secure=secure, previous=previous
    )
    known = {name for name in found.values() if name}
    concerned = known.union(host_of.values())
    addresses = {name: address for name, address in hosts.items() if name in concerned}
    lease = (previous.roster.timing if previous else timing).lease
    return Deployment(scenario, built, host_of, addresses, known, lease)
