"""What is to be emulated, and what comes of it."""

import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from pydantic import BaseModel, Field

from dfrelay.errors import InputError, check_known
from dfrelay.model.addresses import addresses
from dfrelay.model.entries import Forwarding, Node, ScenarioFile
from dfrelay.model.modems import OFDM_MBPS, airtimes
from dfrelay.model.scenario import Scenario, derive
from dfrelay.settings import Settings
from dfrelay_agents.radios.iw import rule
from dfrelay_deploy.emulate.survey import Step

System = Literal["dfrelay", "babel", "babel-tuned"]
RadioKind = Literal["iw", "per-neighbour"]
Protocol = Literal["udp", "tcp"]

NAMES = {"dfrelay": "dfrelay", "babel": "babeld", "babel-tuned": "babeld tuned"}
INTERFACE = "wlan0"
WIFI_MTU = Forwarding().mtu
# Each node takes two processes, and ns-3's work grows with the square of their number.
_MOST_NODES = 40
_LEAST_DBM, _MOST_DBM = -23.5, 40.0  # These match the range of powers in medium.cc.
_FIRST_PORT = 5001


@dataclass(frozen=True)
class Trial:
    file: ScenarioFile
    path: Path
    settings: Settings
    system: System
    radio: RadioKind
    protocol: Protocol
    seconds: float
    victim: str | None
    """The node that dies after a fifth of the time."""
    keep: bool
    secure: bool
    survey: Sequence[Step] = ()


class StreamFigures(BaseModel):
    promised_mbps: float | None = Field(None, exclude_if=lambda mbps: mbps is None)
    goodput_mbps: float
    loss: float | None
    """The fraction of UDP packets that were lost. None for TCP, which repeats them."""
    delay_ms: float | None
    """The median, one way. None if no packet arrived."""
    longest_pause_s: float


class TrialResult(BaseModel):
    """The file that `--json` writes. docs/emulator.md describes each field."""

    format: int = 2
    name: str
    system: System
    radio: RadioKind | None = Field(None, exclude_if=lambda radio: radio is None)
    traffic: Protocol
    seconds: float
    converged: bool
    measured: dict[str, StreamFigures]
    total_mbps: float
    radiated_mw: float
    lag_ms: float
    warnings: list[str]
    baseline: "TrialResult | None" = Field(None, exclude_if=lambda outcome: outcome is None)
    tuned_baseline: "TrialResult | None" = Field(None, exclude_if=lambda outcome: outcome is None)


class Entrance(NamedTuple):
    """How to get into an emulation that is kept up."""

    commands: dict[str, list[str]]
    """For each node, what runs the rest of a command line there."""
    folder: Path
    """For `dfrelay air`. Where agents run, it is their bundle."""
    converged: bool
    warnings: list[str]


def node_lines(file: ScenarioFile, commands: Mapping[str, list[str]]) -> list[str]:
    """Programs read these, so their form is fixed."""
    address, width = addresses(file), max(map(len, file.nodes))
    return [
        f"  {name:<{width}}  {address[name]!s:<12} {shlex.join(command)}"
        for name, command in commands.items()
    ]


def full_power_dbm(node: Node) -> float:
    return node.mean_dbm if node.peak_dbm is None else node.peak_dbm


def free_ports(file: ScenarioFile) -> Iterator[int]:
    taken = {stream.port for stream in file.streams.values()}
    return (port for port in range(_FIRST_PORT, 1 << 16) if port not in taken)


def emulated(scenario: Scenario, victim: str | None, radio: RadioKind | None) -> Scenario:
    """The scenario with forwarding on, as the emulator's one clock and its radios need it.

    `radio` is None if no agents are to run.
    """
    file, where = scenario.file, scenario.path
    modes = airtimes([mode.mbps for mode in file.modem.rates]).values() if file.modem else ()
    if not modes or not all(mode.overhead_us and mode.phy_mbps in OFDM_MBPS for mode in modes):
        raise InputError(
            f"{where}: modem: the emulator has only 802.11a and g; write 'modem: 802.11a', "
            "or list some of its raw rates"
        )
    if len(file.nodes) > _MOST_NODES:
        raise InputError(
            f"{where}: nodes: more than {_MOST_NODES} cannot be emulated in real time; "
            "use `dfrelay simulate`, or a part of the network"
        )
    if victim:
        check_known("--kill", victim, file.nodes, "node")
    forwarding = file.forwarding or Forwarding()
    if forwarding.mtu > WIFI_MTU:
        raise InputError(f"{where}: forwarding.mtu: 802.11a carries at most {WIFI_MTU}; lower it")
    if odd := [
        n for n, node in file.nodes.items() if not _LEAST_DBM <= full_power_dbm(node) <= _MOST_DBM
    ]:
        raise InputError(
            f"{where}: nodes.{odd[0]}: an emulated radio sends at {_LEAST_DBM:g} to {_MOST_DBM:g} "
            "dBm; change its peak_dbm"
        )
    for name, node in file.nodes.items() if radio == "iw" else ():
        if min(full_power_dbm(node), node.mean_dbm) < rule.LEAST_DBM - rule.TOLERANCE_DB:
            raise InputError(
                f"{where}: nodes.{name}: iw sets no power below {rule.LEAST_DBM} dBm; raise its "
                "power_dbm and peak_dbm, or add --radio per-neighbour"
            )
    # Without forwarding, a scenario need not tell apart streams between the same two nodes.
    ports, streams, seen = free_ports(file), dict(file.streams), set()
    for name, stream in file.streams.items():
        if (alike := (stream.source, stream.destination, stream.port)) in seen:
            streams[name] = stream.model_copy(update={"port": next(ports)})
        seen.add(alike)
    changes = {
        "forwarding": forwarding.model_copy(
            update={"interface": INTERFACE, "trust_clock": True, "wifi": None}
        ),
        "name": scenario.name,
        "nodes": {
            name: node.model_copy(update={"radio": None, "interface": None})
            for name, node in file.nodes.items()
        },
        "streams": streams,
    }
    return derive(file.model_copy(update=changes), where)
