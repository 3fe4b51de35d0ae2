"""Bringing a cluster up to its layout, or down, from whatever it runs now."""

import io
import tarfile
import tempfile
import time
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from dfrelay.errors import listed
from dfrelay.model.entries import COORDINATOR
from dfrelay_agents.files.store import FileStore, StoredGrant
from dfrelay_deploy import released
from dfrelay_deploy.bundle.addresses import Endpoint
from dfrelay_deploy.bundle.bundle import agent_file
from dfrelay_deploy.cluster.ansible import Access, play, refuse
from dfrelay_deploy.cluster.changes import HostChanges, changes_for
from dfrelay_deploy.cluster.deployment import Deployment
from dfrelay_deploy.cluster.facts import HostFacts, gather_facts
from dfrelay_deploy.cluster.inventory import gone_from, read_inventory
from dfrelay_deploy.cluster.record import ClusterRecord, read_record, write_record
from dfrelay_deploy.cluster.release import HostKind, Releases
from dfrelay_deploy.cluster.units import (
    JOURNAL_FILE,
    UNIT_FILE,
    forwards,
    keep_off,
    unit,
    user,
    wifi_interface,
)
from dfrelay_deploy.terminal import say


def bring_up(deployment: Deployment, access: Access, folder: Path) -> None:
    """So that shares cannot overlap, every agent that changes is stopped before any starts."""

    def record(hosts: Collection[str]) -> None:
        addresses = {name: at for name, at in deployment.addresses.items() if name in hosts}
        write_record(folder, ClusterRecord(inventory=access.inventory.absolute(), hosts=addresses))

    facts = _fit_hosts(deployment, access)
    with tempfile.TemporaryDirectory(prefix="dfrelay-") as name:
        scratch = Path(name)
        releases = Releases(folder / "wheels", scratch)
        targets = {
            host: releases.target_for(found, deployment.configs_on(host).values())
            for host, found in facts.items()
        }
        occupied = {host: targets[host] for host in facts if deployment.configs_on(host)}
        _install(releases, occupied, facts, access)
        # State lives on the hosts. A copy here would soon be unsafe to start from.
        replace(deployment.bundle, first_grants={}).write(folder)
        record(facts)
        changes = {
            host: changes_for(
                found, folder, deployment.configs_on(host), releases.name(targets[host])
            )
            for host, found in facts.items()
        }
        refuse(
            _stop(changes, access),
            "no agent was started, since shares could overlap; run this again to finish",
        )
        if any(
            facts[host].agents[name].role == "control"
            for host, each in changes.items()
            for name in each.stop
        ):
            say(f"waiting {deployment.lease:g} s for transmitters to leave their old slots")
            time.sleep(deployment.lease)
        _start(changes, _first_grants(deployment, facts, changes), access, folder, scratch)
    record(occupied)
    if not any(each.stop or each.start or each.remove for each in changes.values()):
        say("nothing to change")


def bring_down(folder: Path, password: str | None = None) -> None:
    """Clear every host that answers. The release stays, so that the next `up` is quick."""
    record = read_record(folder)
    found = record.find_in(read_inventory(record.inventory))
    access = Access(record.inventory, password)
    facts, problems = gather_facts(access, filter(None, found.values()))
    changes = {
        host: changes_for(each, folder, {}, each.current_release) for host, each in facts.items()
    }
    problems |= _stop(changes, access)
    for name, now in found.items():
        if not now:
            problems[name] = gone_from(record.inventory)
    left = {name: at for name, at in record.hosts.items() if (found[name] or name) in problems}
    write_record(folder, ClusterRecord(inventory=record.inventory, hosts=left))
    refuse(problems, "agents may still run there; the other hosts are down")


def _fit_hosts(deployment: Deployment, access: Access) -> dict[str, HostFacts]:
    facts, problems = gather_facts(access, deployment.addresses)
    members = deployment.bundle.roster.agents
    for host, found in facts.items():
        configs = deployment.configs_on(host)
        ports = [Endpoint("", members[name].address).port for name in configs]
        has_forwarder = any(map(forwards, configs.values()))
        obstacles = list(found.obstacles(ports, forwards=has_forwarder)) if configs else []
        if has_forwarder:
            obstacles += found.obstacles_to_forwarding()
        if any(map(wifi_interface, configs.values())) and not found.has_iw:
            obstacles.append("lacks iw, which forwarding.wifi needs; run `sudo apt install iw`")
        if COORDINATOR in configs:
            obstacles += found.obstacles_to_coordinating()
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
    releases: Releases,
    targets: Mapping[str, HostKind],
    facts: Mapping[str, HostFacts],
    access: Access,
) -> None:
    jobs = {}
    for host, target in targets.items():
        if (release := releases.name(target)) not in facts[host].releases:
            say(f"{host}: installing dfrelay")
            jobs[host] = {
                "release": release,
                "wheels": str(releases.archive(target)),
                "has_solvers": target.has_solvers,
                "uses_system_packages": target.platform.is_32_bit,
            }
    refuse(play("install", access, jobs).problems, "no agent was stopped or started")


def _stop(changes: Mapping[str, HostChanges], access: Access) -> dict[str, str]:
    """Stop agents and remove files, as planned. Returns the hosts' problems."""
    jobs = {}
    for host, each in changes.items():
        if each.stop:
            say(f"{host}: stopping {', '.join(each.stop)}")
        if each.stop or each.remove:
            jobs[host] = {"units": list(map(unit, each.stop)), "remove": each.remove}
    return play("stop", access, jobs).problems


def _first_grants(
    deployment: Deployment, facts: Mapping[str, HostFacts], changes: Mapping[str, HostChanges]
) -> dict[str, StoredGrant]:
    """What may be sent once `changes` have stopped their agents, on all hosts that can have any.

    With a first grant, no control node has to wait for a rival to appear. But it overlaps whatever
    a rival has gained since. So it is sent only by the `up` that starts the network from nothing,
    and is never kept for later: a host that misses that `up` gets none.
    """
    bundle = deployment.bundle
    if not any(found.agents for found in facts.values()):
        return bundle.grants_from_nothing(deployment.scenario)
    # A coordinator that runs on would hand out spectrum by its accounts of the old tenures.
    if any(COORDINATOR in facts[host].agents.keys() - changes[host].stop for host in facts):
        return {}
    # The bundle has grants only for tenures that begin now, which void all that is stored.
    return bundle.first_grants


def _start(
    changes: Mapping[str, HostChanges],
    grants: Mapping[str, StoredGrant],
    access: Access,
    folder: Path,
    scratch: Path,
) -> None:
    jobs: dict[str, dict[str, object]] = {}
    for host, each in changes.items():
        if not each.start:
            continue
        say(f"{host}: starting {', '.join(each.start)}")
        # One archive travels faster than its files, and shows Ansible no name that the user chose.
        parcel = scratch / f"parcel-{len(jobs)}.tar"
        with tarfile.open(parcel, "w") as archive:
            for file in (UNIT_FILE, JOURNAL_FILE):
                _pack(archive, f"systemd/{file.name}", file.read_bytes())
            for name, text in each.drop_ins.items():
                _pack(archive, f"systemd/{unit(name)}.d/dfrelay.conf", text.encode())
            for name, interface in each.wifi_interfaces.items():
                _pack(archive, f"systemd/{unit(name)}.unmanaged", keep_off(interface).encode())
            for path in each.send:
                _pack(archive, path, (folder / path).read_bytes())
            for name in grants.keys() & each.start:
                store = FileStore(agent_file(scratch, name))
                store.save_grant(grants[name])
                _pack(archive, f"state/{name}.json", store.state_file.read_bytes())
        jobs[host] = {
            "agents": [{"name": n, "unit": unit(n), "user": user(n)} for n in each.start],
            "groups_from": released.SHARED_USER,
            "parcel": str(parcel),
            "release": each.release,
            "switch": each.switch,
        }
    consequence = "look at `dfrelay cluster logs`, and run this again to finish"
    refuse(play("start", access, jobs).problems, consequence)


def _pack(archive: tarfile.TarFile, path: str, content: bytes) -> None:
    """Only root may read the file, until the host has handed it to its agent."""
    member = tarfile.TarInfo(path)
    member.size, member.mode = len(content), 0o600
    archive.addfile(member, io.BytesIO(content))
