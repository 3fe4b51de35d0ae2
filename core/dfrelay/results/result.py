"""The result file. docs/files.md describes each field."""

import os
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from dfrelay.files.document import read_document
from dfrelay.files.schema import validate
from dfrelay.optimise.objectives import ObjectiveName
from dfrelay.optimise.settings import MethodName
from dfrelay.plan.slots import Ranges

_Amount = Annotated[float, Field(ge=0, le=1e100)]


class _Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class StreamResult(_Part):
    rate: float


class LinkResult(_Part):
    stream: str
    relay: str | None
    share: _Amount
    source_mw: _Amount
    relay_mw: _Amount
    rate: float
    admitted: bool


class Phase(_Part):
    """What one node sends on one link."""

    slots: Ranges
    average_dbm: float
    sending_dbm: float


class PlannedLink(_Part):
    stream: str
    relay: str | None
    source_phase: Phase
    relay_phase: Phase | None
    rate: float


class Plan(_Part):
    """The allocation in whole slots, as it goes on the air."""

    slots: int
    total_rate: float
    value: float
    cells: dict[str, Ranges]
    links: list[PlannedLink]


class AgentStatus(_Part):
    role: str
    silent: bool
    heard_seconds_ago: float | None
    """By the observer or, failing that, by a neighbour. None if nobody can tell."""
    rounds: int
    dropped_messages: int
    problems: list[str]


class NetworkStatus(_Part):
    agents: dict[str, AgentStatus]
    silent: list[str]
    stale: list[str]
    bound_holds: bool
    """Whether the bound is for the whole scenario, and not only for the part that answers."""


class Traffic(_Part):
    """What a simulated run sent over the control channel."""

    virtual_seconds: float
    messages: int
    bytes: int


class Result(_Part):
    """An allocation, with the proof of how near it is to the optimum."""

    format: int = 1
    name: str
    method: MethodName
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
    traffic: Traffic | None = None

    def to_json(self) -> str:
        return self.model_dump_json(indent=1) + "\n"


def read_result(path: str | os.PathLike[str]) -> Result:
    return validate(Result, read_document(Path(path)), path)
