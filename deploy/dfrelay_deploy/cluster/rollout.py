"""Bringing a cluster up to its layout, or down, from whatever it runs now."""

import tarfile
import tempfile
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from pathlib import Path

from dfrelay.errors import listed
from dfrelay_agents.files.store import FileStore, StoredGrant
from dfrelay_deploy.bundle.addresses import Endpoint
from dfrelay_deploy.bundle.bundle import agent_file
from dfrelay_deploy.cluster.ansible import play, refuse
from dfrelay_deploy.cluster.changes import (
    FORWARDING_DROP_IN,
    UNIT_FILE,
    HostChanges,
    changes_for,
    forwards,
    unit,
)
from dfrelay_deploy.cluster.deployment import Deployment
from dfrelay_deploy.cluster.facts import HostFacts, gather_facts
from dfrelay_deploy.cluster.grants import first_grants
from dfrelay_deploy.cluster.inventory import read_inventory
from dfrelay_deploy.cluster.record import Record, read_record, write_record
from dfrelay_deploy.cluster.release import Releases
from dfrelay_deploy.terminal import warn


def bring_up(
    deployment: Deployment, inventory: Path, folder: Path, say: Callable[[str], None]
) -> None:
    """So that shares cannot overlap, every agent that changes is stopped before any starts."""

    def record(hosts: Collection[str]) -> None:
        addresses = {name: at for name, at in deployment.addresses.items() if name in hosts}
        write_record(folder, Record(inventory=inventory.absolute(), hosts=addresses))

    facts = _fit_hosts(deployment, inventory)
    occupied = {host: found for host, found in facts.items() if deployment.agents_on(host)}
    with tempfile.TemporaryDirectory(prefix="dfrelay-") as name:
        scratch = Path(name)
        releases = Releases(folder / "wheels", scratch, warn)
        _install(releases, occupied, inventory, say)
        # State lives on the hosts. A copy here would soon be unsafe to start from.
        replace(deployment.bundle, first_grants={}).write(folder)
        record(facts)
        changes = {}
        for host, found in facts.items():
            wanted = {name: deployment.bundle.configs[name] for name in deployment.agents_on(host)}
            changes[host] = changes_for(found, folder, wanted, releases.name(found.platform))
        refuse(
            _stop(changes, inventory, say),
            "no agent was started, since shares could overlap; run this again to finish",
        )
        if any(
            facts[host].agents[name].role == "control"
            for host, each in changes.items()
            for name in each.stop
        ):
            say(f"waiting {deployment.lease:g} s for transmitters to leave their old slots")
            time.sleep(deployment.lease)
        _start(changes, first_grants(deployment, facts, changes), inventory, folder, scratch, say)
    record(occupied)
    if not any(each.stop or each.start or each.remove for each in changes.values()):
        say("nothing to change")


def bring_down(folder: Path, say: Callable[[str], None]) -> None:
    """Clear every host that answers. The release stays, so that the next `up` is quick."""
    record = read_record(folder)
    found = record.find_in(read_inventory(record.inventory))
    facts, problems = gather_facts(record.inventory, filter(None, found.values()))
    changes = {
        host: changes_for(each, folder, {}, each.current_release) for host, each in facts.items()
    }
    problems |= _stop(changes, record.inventory, say)
    for name, now in found.items():
        if not now:
            problems[name] = f"is no longer in {record.inventory}; put it back"
    left = {name: at for name, at in record.hosts.items() if (found[name] or name) in problems}
    write_record(folder, Record(inventory=record.inventory, hosts=left))
    refuse(problems, "agents may still run there; the other hosts are down")


def _fit_hosts(deployment: Deployment, inventory: Path) -> dict[str, HostFacts]:
    facts, problems = gather_facts(inventory, deployment.addresses)
    for host, found in facts.items():
        members = [deployment.bundle.roster.agents[name] for name in deployment.agents_on(host)]
        ports = [Endpoint("", member.address).port for member in members]
        obstacles = found.obstacles(ports) if members else []
        if any(forwards(deployment.bundle.configs[name]) for name in deployment.agents_on(host)):
            obstacles += found.obstacles_to_forwarding()
        if found.running and host not in deployment.known:
            obstacles.append(
                f"runs {listed(found.running)} of another network; use `dfrelay cluster down` on "
                "that one or, on the host: sudo systemctl stop 'dfrelay@*'"
            )
        if obstacles:
            problems[host] = f"\n{host}: ".join(obstacles)
    refuse(problems, "nothing was changed")
    return facts


def _install(
    releases: Releases, facts: Mapping[str, HostFacts], inventory: Path, say: Callable[[str], None]
) -> None:
    jobs = {}
    for host, found in facts.items():
        if (release := releases.name(found.platform)) not in found.releases:
            say(f"{host}: installing dfrelay")
            jobs[host] = {"release": release, "wheels": str(releases.archive(found.platform))}
    refuse(play("install", inventory, jobs).problems, "no agent was stopped or started")


def _stop(
    changes: Mapping[str, HostChanges], inventory: Path, say: Callable[[str], None]
) -> dict[str, str]:
    """Stop agents and remove files, as planned. Returns the hosts' problems."""
    jobs = {}
    for host, each in changes.items():
        if each.stop:
            say(f"{host}: stopping {', '.join(each.stop)}")
        if each.stop or each.remove:
            jobs[host] = {"units": list(map(unit, each.stop)), "remove": each.remove}
    return play("stop", inventory, jobs).problems


def _start(
    changes: Mapping[str, HostChanges],
    grants: Mapping[str, StoredGrant],
    inventory: Path,
    folder: Path,
    scratch: Path,
    say: Callable[[str], None],
) -> None:
    jobs: dict[str, dict[str, object]] = {}
    for host, each in changes.items():
        if not each.start:
            continue
        say(f"{host}: starting {', '.join(each.start)}")
        # One archive travels faster than its files, and shows Ansible no name that the user chose.
        parcel = scratch / f"parcel-{len(jobs)}.tar"
        with tarfile.open(parcel, "w", dereference=True) as archive:
            for file in (UNIT_FILE, FORWARDING_DROP_IN):
                archive.add(file, file.name, filter=_for_the_service)
            for path in each.send:
                archive.add(folder / path, path, filter=_for_the_service)
            for name in grants.keys() & each.start:
                store = FileStore(agent_file(scratch, name))
                store.save_grant(grants[name])
                archive.add(store.state_file, f"state/{name}.json", filter=_for_the_service)
        jobs[host] = {
            "units": list(map(unit, each.start)),
            "forwarding_units": list(map(unit, each.forwarding)),
            "parcel": str(parcel),
            "release": each.release,
            "switch": each.switch,
        }
    consequence = "look at `dfrelay cluster logs`, and run this again to finish"
    refuse(play("start", inventory, jobs).problems, consequence)


def _for_the_service(member: tarfile.TarInfo) -> tarfile.TarInfo:
    member.uname, member.gname, member.mode = "dfrelay", "dfrelay", 0o600
    return member
