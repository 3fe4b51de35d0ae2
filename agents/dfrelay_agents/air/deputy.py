"""An observer's stand-in on the node that it is connected to. Every agent reports to it."""

from typing import ClassVar

from dfrelay_agents.control.mesh.messages import MeshReport
from dfrelay_agents.control.role import Role


class Deputy(Role):
    hears: ClassVar = dict.fromkeys(("node", "control", "coordinator"), (MeshReport,))
