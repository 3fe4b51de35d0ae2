"""Which host each agent runs on."""

from collections.abc import Collection, Mapping

from dfrelay.errors import InputError, suggest
from dfrelay_deploy.bundle import addresses


def assign_hosts(
    agents: Collection[str],
    hosts: Collection[str],
    asked: Mapping[str, str],
    kept: Mapping[str, str],
) -> dict[str, str]:
    """As the user asks, or else where the agent is already, or else on the emptiest host."""
    for name, host in asked.items():
        if name != "*" and name not in agents:
            raise InputError(f"--host: {name} is no agent; {suggest(name, agents)}")
        if host not in hosts:
            raise InputError(f"--host: {host} is not in the inventory; {suggest(host, hosts)}")
    if "*" in asked:
        return {name: asked.get(name, asked["*"]) for name in agents}
    # `spread` learns of a host only from an entry, so each gets one that no agent can be called.
    vacancies = {f"/{host}": host for host in hosts}
    return addresses.spread(agents, {**vacancies, **kept, **asked})
