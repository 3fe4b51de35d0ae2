"""Why some of a mesh's streams have no route."""

from collections.abc import Iterator

import numpy as np

from dfrelay.errors import listed
from dfrelay.model.mesh import Mesh
from dfrelay.model.network import Flags
from dfrelay.optimise.routing.graph import RouteGraph


def cut_off(mesh: Mesh, streams: Flags) -> Iterator[str]:
    """The cause and the cure, for streams that have no route although all nodes work."""
    unanswered, numbers = obstacles(mesh, mesh.reaches, mesh.works, streams)
    if links := dict.fromkeys(map(mesh.link_id, numbers)):
        deaf = (f"{link.receiver} cannot be heard by {link.sender}" for link in links)
        quiet = listed(dict.fromkeys(link.receiver for link in links), 4)
        yield (
            f"{no_route(mesh, unanswered)}: {listed(deaf, 4)}, so acknowledgements and replies "
            f"are lost; raise the peak_dbm of {quiet}, or add a relay"
        )
    if (rest := streams & ~unanswered).any():
        if not any(map(len, mesh.relays)):
            cure = "give the nodes between its ends 'role: both' or 'role: relay'"
        else:
            cure = "add relays or power" + ", or write 'multi_hop: true'" * (not mesh.multi_hop)
        yield f"{no_route(mesh, rest)}; {cure}"


def no_route(mesh: Mesh, streams: Flags) -> str:
    floor = " and a floor is missed" if mesh.floor[streams].any() else ""
    return f"no route carries {listed(mesh.stream_names(streams))}{floor}"


def obstacles(
    mesh: Mesh, possible: Flags, usable: Flags, streams: Flags
) -> tuple[Flags, list[int]]:
    """Which of these streams the `possible` links could carry, and the fewest links in the way.

    A link is in the way if it is on such a route, but is not `usable`.
    """
    carried, links = np.zeros_like(streams), set[int]()
    if streams.any():
        cost = np.where(possible, np.where(usable, 1.0, len(mesh.nodes)), np.inf)
        for stream, _, route in RouteGraph(mesh).cheapest(cost, np.where(streams, np.inf, 0)):
            carried[stream] = True
            links.update(route[~usable[route]].tolist())
    return carried, sorted(links)
