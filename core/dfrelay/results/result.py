"""The result file. docs/files.md describes each field."""

import math
import os
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BaseModel, ConfigDict, Field

from dfrelay.choices import ObjectiveName
from dfrelay.errors import listed
from dfrelay.files.document import read_document
from dfrelay.files.schema import validate
from dfrelay.plan.slots import Ranges
from dfrelay.released import unwritten_while
from dfrelay.results.tables import Rows, tables_of, to_html

_Amount = Annotated[float, Field(ge=0, le=1e100)]
_MOST_TROUBLES = 5


class _Part(BaseModel):
    model_config = ConfigDict(
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,
        validate_by_name=True,
        serialize_by_alias=True,
    )


def _optional(alias: str | None = None) -> Any:
    """A field that is left out of the file where it does not apply."""
    return Field(None, alias=alias, exclude_if=lambda value: value is None)


class RouteResult(_Part):
    nodes: list[str]
    """From the source to the destination."""
    relays: list[str | None]
    """For each link between those nodes, the relay that cooperates on it, if any."""
    rate: float
    mbps: float | None = _optional()


class StreamResult(_Part):
    rate: float
    mbps: float | None = _optional()
    routes: list[RouteResult] | None = _optional()


class _LinkRow(_Part):
    stream: str
    relay: str | None
    sender: str | None = _optional(alias="from")
    receiver: str | None = _optional(alias="to")
    control: str | None = _optional()


class LinkResult(_LinkRow):
    share: _Amount
    source_mw: _Amount
    relay_mw: _Amount
    rate: float
    admitted: bool
    mbps: float | None = _optional()


class Phase(_Part):
    """What one node sends on one link."""

    slots: Ranges
    average_dbm: float
    sending_dbm: float
    mbps: float | None = _optional()
    """The modem's mode, by its rate."""


class PlannedLink(_LinkRow):
    source_phase: Phase
    relay_phase: Phase | None
    rate: float
    mbps: float | None = _optional()


class Plan(_Part):
    """The allocation in whole slots, as it goes on the air."""

    slots: int
    total_rate: float
    value: float
    cells: dict[str, Ranges]
    links: list[PlannedLink]
    total_mbps: float | None = _optional()
    streams: dict[str, StreamResult] | None = _optional()
    """What arrives at each destination."""


class Floors(_Part):
    met: bool
    """Both in the allocation and on the air."""
    part: float
    """The part of every floor that the allocation meets."""
    part_bound: float | None
    """Where the floors are proven impossible: no allocation meets more of them than this."""
    streams: list[str]
    cells: list[str]
    nodes: list[str]
    """The streams that fall short, and the cells and the budgets that are the reason."""

    @property
    def are_allocated(self) -> bool:
        """Whether the allocation meets them, though the plan may not."""
        return self.part >= 1 - 1e-6


class Improvement(_Part):
    """A change that was tried, and the part by which it raises the objective at least."""

    change: Literal["power", "floor"]
    name: str
    """The node whose budget and peak rise by 1 dB, or the stream whose floor falls by a tenth."""
    gain: float


class Limits(_Part):
    """What holds the network back. Each is listed with its part of the bound, largest first."""

    spectrum: list[tuple[list[str], float]]
    """Exclusive groups or single cells whose share is used up."""
    budgets: list[tuple[str, float]]
    levers: list[Improvement]
    """The small changes that would help, best first. Stored files know them by this key."""
    tried: bool = False
    """Whether changes were tried. They are once the optimum of the whole network is proven."""
    starved: list[str]
    """The streams that have a route, but get nothing in the optimum."""


class AgentStatus(_Part):
    role: str
    silent: bool
    heard_seconds_ago: float | None
    """By the observer or, failing that, by a neighbour. None if nobody can tell."""
    rounds: int
    dropped_messages: int
    skipped_unknown: int = unwritten_while(0)
    """How many messages and fields of a later release it has passed over."""
    discarded: dict[str, int] = unwritten_while({})
    """How many packets and datagrams its forwarder has discarded, by cause."""
    addresses: list[str] = unwritten_while([])
    subnets: list[str] = unwritten_while([])
    """Where packets are forwarded, its own addresses and the prefixes that are behind it."""
    host: str | None = unwritten_while(None)
    """Where the control plane is on the air, the node that runs this agent."""
    clock_error_us: int | None = unwritten_while(None)
    """There, by how much a node's frames may be off the mesh's, as it measures that itself."""
    problems: list[str]


class NetworkStatus(_Part):
    agents: dict[str, AgentStatus]
    silent: list[str]
    stale: list[str]
    bound_holds: bool
    """Whether the bound is for the whole scenario, and not only for the part that answers."""


class ControlTraffic(_Part):
    """What a simulated run sent over the control channel."""

    virtual_seconds: float
    messages: int
    bytes: int


class Measured(_Part):
    """A stream's packets over the last few seconds, as the nodes that forward them count."""

    promised_mbps: float
    goodput_mbps: float
    loss: float | None
    queueing_ms: float | None
    """The mean wait in all of its queues. Both are None while no packet passes."""
    offered_mbps: float | None = _optional()
    floor_met: bool | None = _optional()
    """By what arrives. It is None unless the stream has a floor, and tries to send that much."""


class RadioLink(_Part):
    """One direction between two neighbours that forward packets."""

    sender: str = Field(alias="from")
    receiver: str = Field(alias="to")
    state: str
    """`up`, or else why the plan does not use it: `weak`, `lossy` or `lost`."""
    signal_dbm: float | None
    phy_mbps: float
    attempts: float | None
    """For each frame, while it carries bulk traffic."""
    loss: float | None
    """After those attempts."""
    learnt_db: float | None
    """What the plan adds to its gain, by what links have been seen to carry."""


class Health(_Part):
    """Whether packets arrive."""

    state: Literal["working", "impaired", "failing"]
    """A fault makes it impaired, and a stream that suffers makes it failing."""
    text: str
    """The worst thing, with its likely cause."""


class Result(_Part):
    """An allocation, with the proof of how near it is to the optimum."""

    newest_format: ClassVar[int] = 2

    format: int = 1
    name: str
    method: str
    objective: ObjectiveName
    converged: bool
    rounds: int
    total_rate: float
    value: float
    upper_bound: float
    gap: float
    streams: dict[str, StreamResult]
    links: list[LinkResult]
    shares: dict[str, _Amount]
    share_prices: dict[str, float]
    power_prices: dict[str, _Amount]
    plan: Plan
    warnings: list[str]
    network: NetworkStatus | None = None
    traffic: ControlTraffic | None = None
    bandwidth_mhz: float | None = _optional()
    total_mbps: float | None = _optional()
    floors: Floors | None = _optional()
    limits: Limits | None = _optional()
    measured: dict[str, Measured] | None = _optional()
    radio_links: list[RadioLink] | None = _optional()
    health: Health | None = _optional()
    load_mbps: dict[str, float] | None = _optional()
    """The streams that have long sent little, with the most that the proof lets each have."""
    cells: dict[str, list[str]] | None = _optional()
    exclusive: list[list[str]] | None = _optional()
    """The nodes of each cell, and the groups, where they were derived."""

    def to_json(self) -> str:
        return self.model_dump_json(indent=1) + "\n"

    def tables(self) -> dict[str, Rows]:
        """`streams`, `routes`, `links`, `cells`, `nodes` and `plan`, each for pandas.DataFrame."""
        return tables_of(self.model_dump())

    def __str__(self) -> str:
        unit, scale = ("Mbit/s", mhz) if (mhz := self.bandwidth_mhz) else ("bit/s/Hz", 1)
        summary = (
            f"{self.name}: {self.plan.total_rate * scale:.5g} {unit} on the air, from an "
            f"allocation of {self.total_rate * scale:.5g} ({self.objective})"
        )
        return "; ".join([summary, ": ".join(self.verdict()), *self.troubles()])

    def verdict(self) -> tuple[str, str]:
        """A word or two, and what they rest on."""
        label = "converged" if self.converged else "NOT CONVERGED"
        if (floors := self.floors) and not floors.met:
            label = "FLOORS NOT MET"
        if not self.streams:
            return (
                label,
                "there are no streams, so nothing is promised and all traffic shares the air",
            )
        rounds = f"after {self.rounds} round{'s' * (self.rounds != 1)} of {self.method}"
        # A gap is to the best allocation that meets the floors, so without one it means nothing.
        if floors and not floors.are_allocated:
            if floors.part_bound == 0:
                return label, "a stream with a floor has no route"
            if floors.part_bound is None:
                return label, f"neither met nor proven impossible {rounds}"
            most = math.ceil(1e4 * floors.part_bound) / 1e4
            return label, f"no allocation meets over {most:.2%} of every floor at once"
        bound = self.upper_bound * (self.bandwidth_mhz or 1)
        light = [f"{name} to {mbps:.3g}" for name, mbps in (self.load_mbps or {}).items()]
        load = f", for the present load, which holds {listed(light)} Mbit/s" if light else ""
        count = sum(bool(link.learnt_db) for link in self.radio_links or ())
        learnt = f", at the rates learnt for {count} link{'s' * (count > 1)}" * bool(count)
        return label, f"proven gap {self.gap:.1e} (bound {bound:.5g}) {rounds}{learnt}{load}"

    def troubles(self) -> list[str]:
        """What keeps a live network's result from being that of the whole scenario."""
        if not (network := self.network):
            return []
        silent = [f"no answer from {listed(network.silent)}"] if network.silent else []
        return silent + network.stale[:_MOST_TROUBLES]

    def _repr_html_(self) -> str:
        return to_html(str(self), self.warnings, self.tables())

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self))


def read_result(path: str | os.PathLike[str]) -> Result:
    return validate(Result, read_document(Path(path)), path)
