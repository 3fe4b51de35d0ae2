"""Which host each agent runs on."""

from collections.abc import Collection, Mapping

from dfrelay.errors import InputError, listed, suggest
from dfrelay_deploy.bundle import addresses


def assign_hosts(
    agents: Collection[str],
    hosts: Collection[str],
    asked: Mapping[str, str],
    kept: Mapping[str, str],
    forwarding: Collection[str] = (),
) -> dict[str, str]:
    """As the user asks, or else where the agent is already, or else on the emptiest host.

    No two of `forwarding` share a host, since each routes the same subnet into its own tunnel.
    """
    for name, host in asked.items():
        if name != "*" and name not in agents:
            raise InputError(f"--host: {name} is no agent; {suggest(name, agents)}")
        if host not in hosts:
            raise InputError(f"--host: {host} is not in the inventory; {suggest(host, hosts)}")
    if "*" in asked:
        placed = {name: asked.get(name, asked["*"]) for name in agents}
    else:
        placed = {name: host for name, host in {**kept, **asked}.items() if name in agents}
    placed |= _one_host_each(forwarding, hosts, placed)
    # `spread` learns of a host only from an entry, so each gets one that no agent can be called.
    vacancies = {f"/{host}": host for host in hosts}
    return addresses.spread(agents, vacancies | placed)


def _one_host_each(
    nodes: Collection[str], hosts: Collection[str], placed: Mapping[str, str]
) -> dict[str, str]:
    """Hosts for those of `nodes` that have none yet."""
    if len(nodes) > len(hosts):
        raise InputError(
            f"forwarding: each of the {len(nodes)} nodes needs a host of its own, and the "
            f"inventory has {len(hosts)}; add hosts, or remove nodes"
        )
    nodes_on = {host: [name for name in nodes if placed.get(name) == host] for host in hosts}
    for host, sharing in nodes_on.items():
        if len(sharing) > 1:
            raise InputError(
                f"forwarding: {listed(sharing)} would share {host}, and each node needs a host "
                f"of its own; move one with --host {sharing[-1]}=HOST"
            )
    free = (host for host in hosts if not nodes_on[host])
    return {name: next(free) for name in nodes if name not in placed}
