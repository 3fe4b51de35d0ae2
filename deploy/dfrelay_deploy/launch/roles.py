"""The roles that an agent's process can take."""

from dfrelay_agents.files.config import AgentConfig
from dfrelay_agents.roles.agent import LOCAL_ROLES, Roles


def roles_for(config: AgentConfig) -> Roles:
    if config.role != "coordinator":
        return LOCAL_ROLES
    # Its solver would double the size of every other agent.
    from dfrelay_coordinator.coordinate.role import Coordinator

    return {**LOCAL_ROLES, "coordinator": Coordinator}
