"""Filling in what neither the trace nor the user says, and noting each assumption."""

import math
import os
from dataclasses import dataclass
from itertools import count, islice
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError, listed, suggest
from dfrelay.model.entries import ScenarioFile
from dfrelay.model.link import Hop, carried
from dfrelay.model.scenario import Scenario, load
from dfrelay.proposal.cells import exclusive_groups, form_cells
from dfrelay.proposal.render import render
from dfrelay.proposal.routes import MAX_RELAYS_PER_STREAM, MAX_STREAMS, Router, StreamChoice
from dfrelay.proposal.survey import SiteSurvey
from dfrelay.traces.names import node_name
from dfrelay.traces.reader import DEFAULT_POWER_DBM, Trace

DEFAULT_NOISE_DBM = -95.0

_DEFAULT_MIN_SHARE: float = ScenarioFile.model_fields["min_share"].default


@dataclass(frozen=True)
class ImportOptions:
    """The options of `dfrelay import`. Nodes go by their ids in the trace, or by their names."""

    tx_power_dbm: float | None = None
    budget_dbm: float | None = None
    noise_dbm: float | None = None
    relays: tuple[str, ...] = ()
    streams: tuple[str, ...] = ()
    """Each as SOURCE:DESTINATION."""
    replay_speed: float | None = None


@dataclass(frozen=True)
class Proposal:
    text: str
    scenario: Scenario
    notes: list[str]
    """What was read, skipped and assumed. The text starts with them too."""


def propose(trace_path: Path, folder: Path, options: ImportOptions) -> Proposal:
    """A checked scenario for the trace, to be saved in `folder`."""
    draft = _Draft(Trace(trace_path), options)
    tree = draft.tree(folder)
    try:
        scenario = load(tree)
    except InputError as error:
        raise InputError(f"{trace_path}: gives a faulty {error}") from None
    if carried(scenario.links) != scenario.file.streams.keys():
        raise InputError(
            f"{trace_path}: its signals are lost in the noise; "
            "check the signs of --tx-power-dbm, --budget-dbm and --noise-dbm"
        )
    return Proposal(render(tree, draft.notes), scenario, draft.notes)


class _Draft:
    def __init__(self, trace: Trace, options: ImportOptions) -> None:
        self._trace, self._options = trace, options
        self.notes: list[str] = []
        stated = trace.header.power_dbm
        self._power_dbm = self._level(
            "--tx-power-dbm",
            options.tx_power_dbm,
            DEFAULT_POWER_DBM if stated is None else stated,
            "the trace was sent at {:g} dBm, "
            + ("since it has no txpower" if stated is None else "as its txpower says"),
        )
        self._budget_dbm = self._level(
            "--budget-dbm",
            options.budget_dbm,
            self._power_dbm,
            "each node may spend {:g} dBm, as in the trace",
        )
        self._noise_dbm = self._level(
            "--noise-dbm", options.noise_dbm, DEFAULT_NOISE_DBM, "the noise is {:g} dBm"
        )
        self._survey = SiteSurvey(trace, self._power_dbm)
        self._known = {name.lower(): name for name in self._survey.nodes}
        self.notes[:0] = self._reading_notes()

    def tree(self, folder: Path) -> dict[str, Any]:
        routes, relays = self._routes()
        cells = form_cells(routes, self._survey)
        groups = exclusive_groups(cells, self._survey)
        free_names = (name for n in count(1) if (name := f"c{n}") not in self._known)
        controls = list(islice(free_names, len(cells)))
        control_of = {route: c for c, cell in zip(controls, cells, strict=True) for route in cell}
        shares, min_share = self._shares(cells, groups)
        nodes: dict[str, dict[str, Any]] = {
            name: {"role": "relay" if name in relays else "user", "power_dbm": self._budget_dbm}
            for name in self._survey.nodes
        }
        if self._options.replay_speed is not None:
            radio = self._replay(folder)
            for name in {name for route in routes for name in (route.source, *route.relays)}:
                nodes[name]["radio"] = radio
        return {
            "format": 1,
            "noise_dbm": self._noise_dbm,
            "min_share": min_share,
            "nodes": nodes,
            "streams": {
                f"s{number}": {
                    "source": route.source,
                    "destination": route.destination,
                    "control": control_of[route],
                    "relays": list(route.relays),
                }
                for number, route in enumerate(routes, 1)
            },
            "controls": {c: {"share": share} for c, share in zip(controls, shares, strict=True)},
            "exclusive": [[controls[cell] for cell in group] for group in groups],
            "gains": [{"from": a, "to": b, "db": g} for (a, b), g in self._survey.gains_db.items()],
        }

    def _assume(self, assumption: str, option: str | None = None) -> None:
        self.notes.append(f"assumed that {assumption}" + (f" (set {option})" if option else ""))

    def _level(self, option: str, given: float | None, default: float, assumption: str) -> float:
        if given is None:
            self._assume(assumption.format(default), option)
        level = default if given is None else given
        if not -200 <= level <= 100:
            raise InputError(
                f"{self._trace.path}: {level:g} is not a level in dBm; "
                f"give {option} a value between -200 and 100"
            )
        return level

    def _reading_notes(self) -> list[str]:
        trace, gains, header = self._trace, self._survey.gains_db, self._trace.header
        notes = [
            f"read {_many(trace.used, 'row')} of {trace.path.name}: "
            f"{_many(len(self._known), 'node')}, {_many(len(gains), 'directed link')}",
            *(trace.describe_skipped() or ["skipped 0 rows"]),
        ]
        places = header.columns.values()
        if unused := [t for place, t in enumerate(header.titles) if t and place not in places]:
            notes.append(f"ignored the columns {listed(map(repr, unused))}")
        if renamed := [f"{old!r} to {new}" for old, new in trace.names.items() if old != new]:
            notes.append(f"renamed {listed(sorted(renamed), 3)}")
        if not header.titles:
            notes.append("assumed that the columns are sender, receiver and RSSI, in that order")
        notes.append(
            "assumed that a link's gain is its mean RSSI in dB, over all times and channels, less "
            "the transmit power, and that pairs with no row neither reach nor disturb each other"
        )
        if one_way := sum((b, a) not in gains for a, b in gains):
            notes.append(f"assumed the same gain both ways for {_many(one_way, 'one-way link')}")
        return notes

    def _routes(self) -> tuple[list[StreamChoice], set[str]]:
        router = Router(self._survey, self._budget_dbm, self._noise_dbm)
        given = {self._node("--relay", text) for text in self._options.relays}
        streams = list(dict.fromkeys(self._stream(text, given) for text in self._options.streams))
        if streams:
            eligible = given or set(self._survey.nodes).difference(*streams)
        else:
            streams, eligible = router.choose(given)
            if not streams:
                raise InputError(
                    f"{self._trace.path}: no two users can reach each other; name fewer nodes "
                    "with --relay, or name the streams with --stream"
                )
            self._assume(
                f"the traffic is {_many(len(streams), 'stream')} of equal weight (at most "
                f"{MAX_STREAMS} are proposed), between the nodes that gain most from a relay and "
                "else over the weakest links",
                "--stream",
            )
        most = None if given else MAX_RELAYS_PER_STREAM
        routes = [router.route(stream, eligible, most) for stream in streams]
        for source, destination, relays in routes:
            if not relays and destination not in self._survey.neighbours[source]:
                raise InputError(
                    f"{self._trace.path}: --stream: {source} reaches {destination} neither "
                    "directly nor through one relay; choose other ends, or other relays"
                )
        used = {relay for route in routes for relay in route.relays}
        if not given:
            names = listed(name for name in self._survey.nodes if name in used)
            self._assume(
                f"the relays are {names}, of which a stream takes its best {most}"
                if used
                else "there are no relays, since none would help",
                "--relay",
            )
        busy = used.union(*streams)
        if idle := [name for name in self._survey.nodes if name not in busy]:
            self.notes.append(f"left idle, in no stream: {listed(idle)}")
        return routes, given or used

    def _node(self, option: str, text: str) -> str:
        if name := self._known.get(node_name(text).lower()):
            return name
        raise InputError(
            f"{self._trace.path}: {option}: there is no node {text!r}; "
            + suggest(node_name(text), self._survey.nodes)
        )

    def _stream(self, text: str, relays: set[str]) -> Hop:
        entry = f"{self._trace.path}: --stream {text}"
        # Hardware addresses have colons of their own, so the right one has a node on each side.
        splits = [(text[:at], text[at + 1 :]) for at, letter in enumerate(text) if letter == ":"]
        if not splits:
            raise InputError(f"{entry}: has no colon; write it as SOURCE:DESTINATION")
        ends = max(splits, key=lambda ends: sum(node_name(e).lower() in self._known for e in ends))
        source, destination = (self._node("--stream", end) for end in ends)
        if source == destination:
            raise InputError(f"{entry}: leads from {source} to itself; change one end")
        if both := relays & {source, destination}:
            raise InputError(f"{entry}: {min(both)} is also given as a relay; give it one role")
        return source, destination

    def _shares(
        self, cells: list[list[StreamChoice]], groups: list[list[int]]
    ) -> tuple[list[float], float]:
        """Each cell's starting share, and a min_share that leaves most of it free to allocate."""
        crowds = [max(len(g) for g in groups if cell in g) for cell in range(len(cells))]
        shares = [1_000_000 // crowd / 1_000_000 for crowd in crowds]
        links = [sum(1 + len(route.relays) for route in cell) for cell in cells]
        room = min(share / number for share, number in zip(shares, links, strict=True))
        min_share = min(_DEFAULT_MIN_SHARE, 1 / 10 ** -math.floor(math.log10(room / 4)))
        self._assume(
            f"streams whose sources one node hears share a cell, which gives "
            f"{_many(len(cells), 'cell')}; that cells interfere if they use one radio or a "
            f"receiver of one hears a sender of the other, which gives "
            f"{_many(len(groups), 'exclusive group')}; and that they start with even shares"
        )
        self._assume(f"each link holds at least {min_share:g} of the band")
        return shares, min_share

    def _replay(self, folder: Path) -> dict[str, Any]:
        path, speed, undated = self._trace.path, self._options.replay_speed, self._survey.undated
        if speed is None or not 0 < speed < math.inf:
            raise InputError(f"--replay: {speed} is not a speed; give a number above 0, such as 60")
        if not path.is_file():
            raise InputError(f"{path}: --replay cannot read a pipe again; save it as a file")
        if undated == self._trace.used:
            raise InputError(
                f"{path}: --replay needs the time of each row; "
                "add a datetime column with dates such as 2018-01-11 16:32:22"
            )
        if undated:
            self.notes.append(f"the replay leaves out {_many(undated, 'row')} with no clear date")
        file = path.parent.resolve() / path.name
        if file.anchor == folder.resolve().anchor:  # On Windows, no path leads to another drive.
            file = Path(os.path.relpath(file, folder.resolve()))
        options = {"file": file.as_posix(), "speed": speed, "tx_power_dbm": self._power_dbm}
        return {"driver": "trace", "options": options}


def _many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
