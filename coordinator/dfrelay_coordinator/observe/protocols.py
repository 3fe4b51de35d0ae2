"""The view and the progress that suit the protocol of a network."""

from collections.abc import Mapping
from typing import Any

from dfrelay.model.scenario import Scenario
from dfrelay_coordinator.observe.attendance import Attendance
from dfrelay_coordinator.observe.mesh_progress import MeshProgress
from dfrelay_coordinator.observe.mesh_view import MeshView
from dfrelay_coordinator.observe.progress import Progress
from dfrelay_coordinator.observe.roster import Roster
from dfrelay_coordinator.observe.view import NetworkView

View = Attendance[Any]
AnyProgress = Progress | MeshProgress


def view_of(roster: Roster, scenario: Scenario, connection_problems: Mapping[str, str]) -> View:
    return (NetworkView if roster.format == 1 else MeshView)(roster, scenario, connection_problems)


def progress_of(
    roster: Roster, scenario: Scenario, connection_problems: Mapping[str, str]
) -> AnyProgress:
    if roster.format == 1:
        return Progress(NetworkView(roster, scenario, connection_problems))
    return MeshProgress(MeshView(roster, scenario, connection_problems))
