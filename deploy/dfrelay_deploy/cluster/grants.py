"""The spectrum that control nodes start with, so that none has to wait for a rival to appear.

A first grant overlaps whatever a rival has gained since. So it is sent only by the `up` that starts
the network from nothing, and is never kept for later: a host that misses that `up` gets none.
"""

from collections.abc import Mapping

from dfrelay.model.entries import COORDINATOR
from dfrelay_agents.files.store import StoredGrant
from dfrelay_deploy.cluster.changes import HostChanges
from dfrelay_deploy.cluster.deployment import Deployment
from dfrelay_deploy.cluster.facts import HostFacts


def first_grants(
    deployment: Deployment, facts: Mapping[str, HostFacts], changes: Mapping[str, HostChanges]
) -> dict[str, StoredGrant]:
    """What may be sent once `changes` have stopped their agents, on all hosts that can have any."""
    bundle = deployment.bundle
    if not any(found.agents for found in facts.values()):
        return bundle.grants_from_nothing(deployment.scenario)
    # A coordinator that runs on would hand out spectrum by its accounts of the old tenures.
    if any(COORDINATOR in facts[host].agents.keys() - changes[host].stop for host in facts):
        return {}
    # The bundle has grants only for tenures that begin now, which void all that is stored.
    return bundle.first_grants
