"""The two optimisers, and the one place where a network's protocol picks between them.

Everything else is shared: the wire, leases, grants, radios, observers, results and bundles. Parts
are named and not imported, because each process loads only its own, and because a node's host need
not even have the solvers that the packages above this one use.
"""

import pkgutil
from collections.abc import Mapping
from typing import NamedTuple

from dfrelay_agents.control.role import Role
from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.wire import codec


class Optimiser(NamedTuple):
    """Each part is a class, as `module:name`."""

    roles: Mapping[str, str]
    """The `Role` that each kind of agent plays."""
    report: str
    """The `Report` that they send to observers."""
    auditor: str
    """The `Auditor` with which an observer proves what those reports claim."""
    wiring: str
    """The `Wiring` that says who talks to whom, and what each agent's file holds."""


OPTIMISERS = {
    1: Optimiser(
        roles={
            "source": "dfrelay_agents.control.paper.transmitter:Transmitter",
            "relay": "dfrelay_agents.control.paper.transmitter:Transmitter",
            "control": "dfrelay_agents.control.paper.control:PaperControl",
            "coordinator": "dfrelay_coordinator.coordinate.paper:PaperCoordinator",
        },
        report="dfrelay_agents.control.paper.messages:PaperReport",
        auditor="dfrelay_coordinator.observe.paper.auditor:PaperAuditor",
        wiring="dfrelay_deploy.bundle.paper:PaperWiring",
    ),
    2: Optimiser(
        roles={
            "node": "dfrelay_agents.control.mesh.node:MeshNode",
            "control": "dfrelay_agents.control.mesh.control:MeshControl",
            "coordinator": "dfrelay_coordinator.coordinate.mesh:MeshCoordinator",
            "deputy": "dfrelay_agents.air.deputy:Deputy",
        },
        report="dfrelay_agents.control.mesh.messages:MeshReport",
        auditor="dfrelay_coordinator.observe.mesh.auditor:MeshAuditor",
        wiring="dfrelay_deploy.bundle.mesh:MeshWiring",
    ),
}
"""By protocol."""


def role_for(config: AgentConfig) -> type[Role]:
    if config.role == "retired":
        return Role
    role: type[Role] = pkgutil.resolve_name(OPTIMISERS[config.format].roles[config.role])
    return role


def report_vocabulary(protocol: int) -> codec.Vocabulary:
    return codec.vocabulary_of([pkgutil.resolve_name(OPTIMISERS[protocol].report)])
