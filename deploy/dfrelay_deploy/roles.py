"""The roles that an agent's process can take."""

from dfrelay_agents.agent import LOCAL_ROLES, Roles
from dfrelay_agents.config import AgentConfig


def roles_for(config: AgentConfig) -> Roles:
    if config.role != "coordinator":
        return LOCAL_ROLES
    # Its solver would double the size of every other agent.
    from dfrelay_coordinator.role import Coordinator

    return {**LOCAL_ROLES, "coordinator": Coordinator}
