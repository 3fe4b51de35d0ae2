"""What both proposals start from: the trace, the user's options, and the notes so far."""

from dataclasses import dataclass
from typing import Any

from dfrelay.errors import InputError, listed, suggest
from dfrelay.model.link import Hop
from dfrelay.model.scenario import Scenario, load
from dfrelay.proposal.survey import SiteSurvey
from dfrelay.traces.names import node_name
from dfrelay.traces.reader import DEFAULT_POWER_DBM, Trace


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
    modem: str | None = None
    margin_db: float | None = None
    ideal: bool = False


class Site:
    def __init__(self, trace: Trace, options: ImportOptions) -> None:
        self.trace, self.options = trace, options
        self.notes: list[str] = []
        stated = trace.header.power_dbm
        self.power_dbm = self.level(
            "--tx-power-dbm",
            options.tx_power_dbm,
            DEFAULT_POWER_DBM if stated is None else stated,
            "the trace was sent at {:g} dBm, "
            + ("since it has no txpower" if stated is None else "as its txpower says"),
        )
        self.survey = SiteSurvey(trace, self.power_dbm)
        self._known = {name.lower(): name for name in self.survey.nodes}
        self.notes[:0] = self._reading_notes()
        self.given_relays = {self._node("--relay", text) for text in options.relays}
        self.given_streams = list(
            dict.fromkeys(self._stream(text, self.given_relays) for text in options.streams)
        )

    def gains(self) -> list[dict[str, Any]]:
        return [{"from": a, "to": b, "db": db} for (a, b), db in self.survey.gains_db.items()]

    def load(self, tree: dict[str, Any]) -> Scenario:
        try:
            return load(tree)
        except InputError as error:
            raise self.error(f"gives a faulty {error}") from None

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.trace.path}: {problem}")

    def no_streams(self) -> InputError:
        return self.error(
            "no two users can reach each other; name fewer nodes with --relay, or name the "
            "streams with --stream"
        )

    def lost_in_noise(self) -> InputError:
        return self.error(
            "its signals are lost in the noise; "
            "check the signs of --tx-power-dbm, --budget-dbm and --noise-dbm"
        )

    def assume(self, assumption: str, option: str | None = None) -> None:
        self.notes.append(f"assumed that {assumption}" + (f" (set {option})" if option else ""))

    def level(self, option: str, given: float | None, default: float, assumption: str) -> float:
        if given is None:
            self.assume(assumption.format(default), option)
        level = default if given is None else given
        if not -200 <= level <= 100:
            raise InputError(
                f"{self.trace.path}: {level:g} is not a level in dBm; "
                f"give {option} a value between -200 and 100"
            )
        return level

    def _reading_notes(self) -> list[str]:
        trace, gains, header = self.trace, self.survey.gains_db, self.trace.header
        notes = [
            f"read {many(trace.used, 'row')} of {trace.path.name}: "
            f"{many(len(self._known), 'node')}, {many(len(gains), 'directed link')}",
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
            notes.append(f"assumed the same gain both ways for {many(one_way, 'one-way link')}")
        return notes

    def _node(self, option: str, text: str) -> str:
        if name := self._known.get(node_name(text).lower()):
            return name
        raise InputError(
            f"{self.trace.path}: {option}: there is no node {text!r}; "
            + suggest(node_name(text), self.survey.nodes)
        )

    def _stream(self, text: str, relays: set[str]) -> Hop:
        entry = f"{self.trace.path}: --stream {text}"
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


def many(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
