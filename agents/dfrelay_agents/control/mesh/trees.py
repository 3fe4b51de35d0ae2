"""How a source reaches the nodes on its routes, although each talks only to its neighbours.

The source lays a tree over the links that it knows, and writes one entry for each node, depth
first. A node keeps the first entry, and passes each child its branch. Replies gather on the way up.
"""

from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Generic, TypeVar

from dfrelay.model.link import Hop
from dfrelay_agents.control.mesh.messages import (
    MAX_HOPS,
    Answer,
    Answers,
    Order,
    Orders,
    Readiness,
    Ready,
    Request,
    SlotRequests,
)
from dfrelay_agents.transport.neighbourhood import Neighbourhood
from dfrelay_agents.wire.messages import Body

Down = TypeVar("Down", Order, Request)
Up = TypeVar("Up", Answer, Readiness)

Tree = dict[str, tuple[str, ...]]
"""Each node, depth first, with its path from the source."""


def shortest_tree(source: str, hops: Iterable[Hop], needed: Collection[str]) -> Tree:
    """The tree over these hops that reaches each needed node soonest. Earlier hops win ties."""
    onward = defaultdict(list)
    for sender, receiver in hops:
        onward[sender].append(receiver)
    paths: Tree = {source: (source,)}
    queue = deque([source])
    while queue:
        path = paths[queue.popleft()]
        for node in onward[path[-1]] if len(path) <= MAX_HOPS else ():
            if node not in paths:
                paths[node] = (*path, node)
                queue.append(node)
    kept = {node for end in (source, *needed) for node in paths.get(end, ())}
    return {node: paths[node] for node in sorted(kept, key=paths.__getitem__)}


def branches(entries: Sequence[Down]) -> dict[str, list[Down]]:
    """What each child of the first entry's node gets."""
    found: dict[str, list[Down]] = {}
    branch: list[Down] = []
    for entry in entries[1:]:
        if entry.depth == entries[0].depth + 1:
            branch = found[entry.node] = []
        branch.append(entry)
    return found


def post_streams(
    neighbours: Neighbourhood, peer: str, kind: type[Body], streams: Mapping[str, object]
) -> None:
    """Post a message that has only `streams`. Most are empty or unchanged, and are not built."""
    if streams != getattr(neighbours.posted(peer, kind), "streams", {}):
        neighbours.post(peer, kind.model_construct(streams=streams))  # type: ignore[call-arg]


class Relaying(Generic[Down, Up]):
    """One node's part in one kind of exchange, for all streams."""

    def __init__(
        self,
        neighbours: Neighbourhood,
        down: type[Orders | SlotRequests],
        up: type[Answers | Ready],
    ) -> None:
        self._neighbours, self._down, self._up = neighbours, down, up
        self.entries: dict[str, list[Down]] = {}
        """For each stream: ours, and then those of our branch."""
        self._parents: dict[str, list[str]] = {}
        self._told: Collection[str] = ()
        self._peers: Collection[str] = ()

    def heard(self, peers: Iterable[str]) -> dict[str, tuple[Body | None, Body | None]]:
        get = self._neighbours.get
        return {peer: (get(peer, self._down), get(peer, self._up)) for peer in peers}

    def listen(self, peers: Collection[str], own: Mapping[str, list[Down]]) -> None:
        """While a tree changes, a node may have two parents. The nearer one has the newer word."""
        self.entries, self._parents, self._peers = dict(own), defaultdict(list), peers
        for peer in peers:
            body = self._neighbours.get(peer, self._down)
            entries: list[Down]
            for stream, entries in body.streams.items() if body else ():  # type: ignore[assignment]
                self._parents[stream].append(peer)
                if stream not in self.entries or entries[0].depth < self.entries[stream][0].depth:
                    self.entries[stream] = entries

    def replies(self, stream: str, own: Up) -> list[Up]:
        """Ours and those of our branch."""
        found = [own]
        for child, entries in branches(self.entries[stream]).items():
            if child in self._peers and (body := self._neighbours.get(child, self._up)):
                asked = {entry.node for entry in entries}
                found += [r for r in body.streams.get(stream, ()) if r.node in asked]  # type: ignore[misc]
        return found

    def pass_on(self, replies: Mapping[str, list[Up]], everyone: Iterable[str]) -> None:
        down: dict[str, dict[str, list[Down]]] = defaultdict(dict)
        up: dict[str, dict[str, list[Up]]] = defaultdict(dict)
        for stream, entries in self.entries.items():
            for child, branch in branches(entries).items():
                down[child][stream] = branch
            for parent in self._parents.get(stream, ()):
                up[parent][stream] = replies[stream]
        told = down.keys() | up.keys()
        for peer in everyone:
            if peer in told or peer in self._told:
                post_streams(self._neighbours, peer, self._down, down.get(peer, {}))
                post_streams(self._neighbours, peer, self._up, up.get(peer, {}))
        self._told = told
