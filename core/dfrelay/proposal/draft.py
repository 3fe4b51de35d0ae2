"""From a trace and the user's options to a checked scenario and its text."""

from dataclasses import dataclass
from pathlib import Path

from dfrelay.errors import InputError
from dfrelay.model.link import carried
from dfrelay.model.scenario import Scenario
from dfrelay.proposal.ideal.network import ideal_network
from dfrelay.proposal.mesh.network import mesh_network
from dfrelay.proposal.render import render
from dfrelay.proposal.site import ImportOptions, Site
from dfrelay.traces.reader import Trace


@dataclass(frozen=True)
class Proposal:
    text: str
    scenario: Scenario
    notes: list[str]
    """What was read, skipped and assumed. The text starts with them too."""


def propose(trace_path: Path, folder: Path, options: ImportOptions) -> Proposal:
    """A checked scenario for the trace, to be saved in `folder`."""
    names_a_radio = options.modem is not None or options.margin_db is not None
    if options.ideal and names_a_radio:
        raise InputError(
            "--ideal: proposes the paper's ideal radios, which have no modem or margin; "
            "leave out --modem and --margin-db"
        )
    is_ideal = options.ideal or (options.replay_speed is not None and not names_a_radio)
    site = Site(Trace(trace_path), options)
    tree = ideal_network(site, folder) if is_ideal else mesh_network(site, folder)
    scenario = site.load(tree)
    if is_ideal and carried(scenario.links) != scenario.file.streams.keys():
        raise site.lost_in_noise()
    return Proposal(render(tree, site.notes), scenario, site.notes)
