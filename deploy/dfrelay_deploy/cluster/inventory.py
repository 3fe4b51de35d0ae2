"""The hosts of an Ansible inventory, and the addresses at which agents find them."""

import json
import re
from collections.abc import Iterator
from difflib import SequenceMatcher
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError, listed
from dfrelay_coordinator.observe.roster import is_loopback
from dfrelay_deploy.cluster import ansible

GROUP = "dfrelay"
_VARIABLES = "dfrelay_address", "dfrelay_python"
_PLAIN = re.compile(r"[\w:][\w.:%-]*")


def read_inventory(path: Path) -> dict[str, str]:
    """Addresses by host: those of the group `dfrelay`, in any letter case, and else all."""
    if not path.exists():
        raise InputError(f"{path}: does not exist; name an Ansible inventory with --inventory")
    done = ansible.run("inventory", path, "--list")
    if done.returncode:
        raise InputError(f"{path}: Ansible cannot read it; correct it:\n{done.stderr.strip()}")
    # Ansible wraps the text that a dynamic inventory gives it.
    tree = json.loads(done.stdout, object_hook=lambda each: each.get("__ansible_unsafe", each))
    hosts: dict[str, str] = {}
    for name in _chosen_hosts(tree, path):
        given = tree["_meta"]["hostvars"].get(name, {})
        for key, meant in ((key, meant) for key in given for meant in _VARIABLES):
            if meant not in given and _is_like(key, meant):
                raise InputError(f"{path}: {name} has the variable {key}; did you mean {meant}?")
        address = str(given.get("dfrelay_address") or given.get("ansible_host") or name)
        cure = f"set dfrelay_address to the name or address at which the others reach {name}"
        if not _PLAIN.fullmatch(name):
            raise InputError(f"{path}: {name!r} is not a host's name; use letters, digits and '-'")
        if not _PLAIN.fullmatch(address) or address.count(":") == 1:
            raise InputError(f"{path}: {address!r} is not a plain address; {cure}")
        if address in hosts.values():
            raise InputError(f"{path}: two hosts have the address {address}; {cure}")
        hosts[name] = address
    if not hosts:
        raise InputError(f"{path}: lists no host; add a line such as pi1.local")
    for name, address in hosts.items():
        if len(hosts) > 1 and is_loopback(address):
            raise InputError(
                f"{path}: other hosts cannot reach {name} at {address}; set its dfrelay_address"
            )
    return hosts


def gone_from(path: Path) -> str:
    """What is wrong with a host that once got agents, and that `read_inventory` no longer gives."""
    return f"is no longer in {path}, or not in its group {GROUP}; put it back"


def _chosen_hosts(tree: dict[str, Any], path: Path) -> list[str]:
    """All hosts are taken only if no group can have been meant to choose among them."""
    # Ansible lists a group that has no hosts only among the children of another.
    groups = [child for each in tree.values() for child in each.get("children", [])]
    if ours := [group for group in groups if group.lower() == GROUP]:
        if not (chosen := [host for group in ours for host in _members(tree, group)]):
            raise InputError(f"{path}: the group {ours[0]} lists no host; put the hosts under it")
        return list(dict.fromkeys(chosen))
    everyone = list(dict.fromkeys(_members(tree, "all")))
    alike = [g for g in groups if GROUP in _letters(g) or _is_like(g, GROUP)]
    within = {host for group in alike for host in _members(tree, group)}
    if alike and (outside := [host for host in everyone if host not in within]):
        raise InputError(
            f"{path}: has the group {alike[0]} but none called {GROUP}, so {listed(outside)} would "
            f"get agents too; rename it, or list the groups to use under [{GROUP}:children]"
        )
    return everyone


def _is_like(word: str, meant: str) -> bool:
    """Whether it is a slip of the pen for `meant`, and not a word of its own such as `relays`."""
    return SequenceMatcher(None, _letters(word), _letters(meant)).ratio() >= 0.85


def _letters(word: str) -> str:
    return re.sub("[^a-z]", "", word.lower())


def _members(tree: dict[str, Any], group: str) -> Iterator[str]:
    yield from tree.get(group, {}).get("hosts", [])
    for child in tree.get(group, {}).get("children", []):
        yield from _members(tree, child)
