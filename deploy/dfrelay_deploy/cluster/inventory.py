"""The hosts of an Ansible inventory, and the addresses at which agents find them."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError
from dfrelay_coordinator.observe.roster import is_loopback
from dfrelay_deploy.cluster import ansible

GROUP = "dfrelay"
_PLAIN = re.compile(r"[\w:][\w.:%-]*")


def read_inventory(path: Path) -> dict[str, str]:
    """Addresses by host: those of the group `dfrelay` if there is one, and else all."""
    if not path.exists():
        raise InputError(f"{path}: does not exist; name an Ansible inventory with --inventory")
    done = ansible.run("inventory", path, "--list")
    if done.returncode:
        raise InputError(f"{path}: Ansible cannot read it; correct it:\n{done.stderr.strip()}")
    # Ansible wraps the text that a dynamic inventory gives it.
    tree = json.loads(done.stdout, object_hook=lambda each: each.get("__ansible_unsafe", each))
    hosts: dict[str, str] = {}
    for name in dict.fromkeys(_members(tree, GROUP if GROUP in tree else "all")):
        given = tree["_meta"]["hostvars"].get(name, {})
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


def _members(tree: dict[str, Any], group: str) -> Iterator[str]:
    yield from tree.get(group, {}).get("hosts", [])
    for child in tree.get(group, {}).get("children", []):
        yield from _members(tree, child)
