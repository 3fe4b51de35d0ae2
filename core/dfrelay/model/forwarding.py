"""`forwarding`: what the rest of a scenario must be like for it, and the keys that it derives."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable

from dfrelay import released
from dfrelay.errors import InputError, listed
from dfrelay.model.addresses import addresses, check_subnets
from dfrelay.model.airtime import carrying_modes, window_ms
from dfrelay.model.entries import MAX_FRAME_MS, Forwarding, Modem, ScenarioFile
from dfrelay.model.mesh import Mesh

# A stream keeps about this many nodes of one group busy, and the windows of idle nodes are empty.
_WINDOWS_PER_STREAM = 4
_LEAST_WINDOWS = 2
# A frame that the file leaves open grows until the windows' fixed costs are only this part of it.
_USUAL_WINDOWS_OF_FRAME = 1 / 3
_MOST_WINDOWS_OF_FRAME = 0.8


def check_forwarding(file: ScenarioFile) -> None:
    check_subnets(file)
    if file.forwarding is None:
        return
    if file.modem is None:
        raise InputError("forwarding: needs a modem, to know how long a packet takes; add one")
    addresses(file)
    if file.forwarding.is_on_air:
        _check_control_on_air(file, file.forwarding)
    alike = defaultdict(list)
    for name, stream in file.streams.items():
        alike[stream.source, stream.destination, stream.port].append(name)
    for (source, destination, _), names in alike.items():
        if len(names) > 1:
            raise InputError(
                f"streams.{names[1]}.port: the packets of {listed(names)} all go from {source} to "
                f"{destination}; give each a port of its own"
            )


def _check_control_on_air(file: ScenarioFile, entry: Forwarding) -> None:
    if not entry.has_windows:
        raise InputError("forwarding.control: pipes cannot carry it; remove datagram_format")
    cells = {node.control for node in file.nodes.values() if node.control}
    cells |= {stream.control for stream in file.streams.values() if stream.control}
    if len(cells | file.controls.keys()) < 2:
        return
    if named := [name for name, stream in file.streams.items() if stream.control]:
        raise InputError(
            f"streams.{named[0]}.control: on the air a cell's control node runs on one of its "
            "nodes, so give each node a 'control' and the streams none"
        )
    if homeless := [name for name, node in file.nodes.items() if not node.control]:
        raise InputError(
            f"nodes.{homeless[0]}.control: is missing; on the air every node needs a cell, so name "
            "one, or write 'controls: auto'"
        )


def resolved(file: ScenarioFile, mesh: Mesh, groups: Iterable[Iterable[str]]) -> Forwarding:
    """The file's `forwarding`, with the `windows` and the `frame_ms` that it leaves open.

    A stored entry has both, so it gives the same rates wherever and whenever it is read.
    """
    entry, modem = file.forwarding, file.modem
    assert entry
    assert modem
    has_frame = "frame_ms" in entry.model_fields_set
    if not entry.has_windows:
        return _with_pipes(entry, modem, entry.frame_ms if has_frame else released.PIPE_FRAME_MS)
    windows = entry.windows or _windows(mesh, groups)
    lost_ms = windows * window_ms(modem, entry)
    wanted_ms = min(max(entry.frame_ms, math.ceil(lost_ms / _USUAL_WINDOWS_OF_FRAME)), MAX_FRAME_MS)
    frame_ms = entry.frame_ms if has_frame else float(wanted_ms)
    if lost_ms > _MOST_WINDOWS_OF_FRAME * frame_ms:
        can_grow = lost_ms <= _MOST_WINDOWS_OF_FRAME * wanted_ms
        cure = f"lengthen it to {wanted_ms:g}" if can_grow else "leave out the slowest modes"
        raise InputError(
            f"forwarding.frame_ms: the windows of {windows} nodes would lose {lost_ms:.4g} ms of "
            f"each {frame_ms:g} ms to guard times and headers; {cure}, or shorten guard_ms"
        )
    return entry.model_copy(update={"windows": windows, "frame_ms": frame_ms})


def _windows(mesh: Mesh, groups: Iterable[Iterable[str]]) -> int:
    """How many nodes may have to take turns in one frame."""
    members = Counter(mesh.cells[cell] for cell in mesh.own_cell.tolist())
    crowd = max([*members.values(), *(sum(members[cell] for cell in group) for group in groups)])
    return max(min(crowd, _WINDOWS_PER_STREAM * len(mesh.streams)), _LEAST_WINDOWS)


def _with_pipes(entry: Forwarding, modem: Modem, frame_ms: float) -> Forwarding:
    """Pipes carry only streams anyway, and a release refuses the keys that it does not know."""
    entry = entry.model_copy(update={"frame_ms": frame_ms, "streams_only": False, "windows": None})
    guard = max(mode.guard for mode in carrying_modes(modem, entry).values())
    if guard > released.PIPE_MOST_GUARD_OF_FRAME:
        raise InputError(
            f"forwarding.frame_ms: each link would lose {guard * frame_ms:.3g} ms "
            "of a frame to guard times and replies; lengthen the frame, or shorten guard_ms"
        )
    return entry
