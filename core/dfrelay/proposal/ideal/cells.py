"""Grouping streams into cells, and cells into exclusive groups, from who hears whom."""

from collections import Counter
from collections.abc import Sequence
from itertools import combinations

from dfrelay.proposal.ideal.routes import StreamChoice
from dfrelay.proposal.survey import SiteSurvey


def form_cells(routes: Sequence[StreamChoice], survey: SiteSurvey) -> list[list[StreamChoice]]:
    """Each cell takes the streams whose sources are in earshot of the node that hears the most."""
    earshot = {route.source: survey.neighbours[route.source] | {route.source} for route in routes}
    cells, waiting = [], list(routes)
    while waiting:
        heard = Counter(node for route in waiting for node in earshot[route.source])
        centre = max(survey.nodes, key=heard.__getitem__)
        cells.append([route for route in waiting if centre in earshot[route.source]])
        waiting = [route for route in waiting if centre not in earshot[route.source]]
    return cells


def exclusive_groups(
    cells: Sequence[Sequence[StreamChoice]], survey: SiteSurvey
) -> list[list[int]]:
    """Groups of cells, by index. Two cells share a group if, and only if, they interfere."""
    receivers = [{n for r in cell for n in (r.destination, *r.relays)} for cell in cells]
    senders = [{n for r in cell for n in (r.source, *r.relays)} for cell in cells]
    reach = [nodes.union(*(survey.neighbours[node] for node in nodes)) for nodes in senders]
    rivals: list[set[int]] = [set() for _ in cells]
    for a, b in combinations(range(len(cells)), 2):
        radios = (senders[a] | receivers[a]) & (senders[b] | receivers[b])
        if radios or reach[a] & receivers[b] or reach[b] & receivers[a]:
            rivals[a].add(b)
            rivals[b].add(a)

    groups = [[cell] for cell, others in enumerate(rivals) if not others]
    covered: set[tuple[int, ...]] = set()
    for a, b in combinations(range(len(cells)), 2):
        if b in rivals[a] and (a, b) not in covered:
            group = {a, b}
            for other in sorted(rivals[a] & rivals[b]):
                if group <= rivals[other]:
                    group.add(other)
            groups.append(sorted(group))
            covered.update(combinations(groups[-1], 2))
    return sorted(groups)
