"""The paper's links whose relay is of no use at the scenario's gains, but may be at measured ones.

A control node holds such a link in reserve, and takes it up while its relay helps.
"""

from collections import defaultdict
from dataclasses import replace

from dfrelay.model.link import Link
from dfrelay.model.scenario import Scenario


def with_dormant_links(scenario: Scenario) -> Scenario:
    """The scenario as the agents of protocol 1 are wired for it.

    Cells that use one radio take turns, which a relay that a stream names is worth. A relay that
    it merely allows is left out where it would cost cells the reuse of slots.
    """
    file = scenario.file
    if not (measuring := {name for name, node in file.nodes.items() if node.radio}):
        return scenario
    users: dict[str | None, set[str]] = defaultdict(set)
    for link in scenario.links:
        users[link.relay].add(link.control)
    groups_of = defaultdict(set)
    for group in scenario.slot_groups:
        for cell in group:
            groups_of[cell].add(group)

    def is_wired(link: Link) -> bool:
        others = users[link.relay] - {link.control}
        is_free = all(groups_of[link.control] & groups_of[other] for other in others)
        return link.is_candidate or file.streams[link.stream].relays is not None or is_free

    links = []
    for link in filter(is_wired, scenario.links_if_measured(measuring)):
        users[link.relay].add(link.control)
        links.append(link)
    return replace(scenario, links=tuple(links))
