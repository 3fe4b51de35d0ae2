"""The agents' journals, read from their hosts."""

from collections.abc import Collection
from pathlib import Path

from dfrelay.errors import InputError, suggest
from dfrelay_coordinator.observe.roster import read_roster
from dfrelay_deploy.cluster.ansible import Access, Outcomes, play
from dfrelay_deploy.cluster.inventory import gone_from, read_inventory
from dfrelay_deploy.cluster.record import read_record
from dfrelay_deploy.cluster.units import unit


def read_logs(
    folder: Path, agents: Collection[str], lines: int, password: str | None = None
) -> Outcomes:
    """Each host's last `lines` about `agents`, or about all. It works after `down` too."""
    record, address_of = read_record(folder), read_roster(folder).addressing.hosts
    for name in agents:
        if name not in address_of:
            raise InputError(f"{name}: is no agent of {folder}; {suggest(name, address_of)}")
    host_at = record.hosts_by_address(read_inventory(record.inventory))
    options: dict[str, list[str]] = {}
    lost = {}
    for name in agents or address_of:
        if host := host_at.get(address_of[name]):
            options.setdefault(host, [f"--lines={lines}"]).append(f"--unit={unit(name)}")
        else:
            lost[address_of[name]] = gone_from(record.inventory)
    jobs = {host: {"options": each} for host, each in options.items()}
    outcomes = play("logs", Access(record.inventory, password), jobs)
    return Outcomes(outcomes.output, outcomes.problems | lost)
