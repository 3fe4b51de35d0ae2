"""The scenario file, entry by entry. `dfrelay.scenario` checks that the entries fit together."""

import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from dfrelay.link import from_db
from dfrelay.schema import Model

COORDINATOR = "coordinator"
MAX_SLOTS = 10_000

_UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")
_SAFE_NAME = re.compile(r"[A-Za-z0-9](?:[A-Za-z0-9_.-]{0,61}[A-Za-z0-9_])?")


def is_safe_name(name: str) -> bool:
    """Whether `name` can name a file, a Compose service and a systemd unit."""
    return bool(_SAFE_NAME.fullmatch(name)) and ".." not in name


def is_reserved_name(name: str) -> bool:
    return name.lower() == COORDINATOR or name.lower().startswith("dfrelay")


def _agent_name(name: str) -> str:
    if not is_safe_name(name):
        raise ValueError(
            f"{name[:70]!r} is unsafe as a file, service or unit name; use up to 63 letters, "
            "digits, '_', '-' and '.', starting and ending with a letter or digit"
        )
    if is_reserved_name(name):
        raise ValueError(f"{name!r} is reserved for dfrelay's own services; choose another name")
    return name


def _label(text: str) -> str:
    if _UNPRINTABLE.search(text) or not 0 < len(text) <= 200:
        raise ValueError(f"{text[:70]!r} is not a name; use 1 to 200 printable characters")
    return text


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


AgentName = Annotated[str, AfterValidator(_agent_name)]
Label = Annotated[str, AfterValidator(_label)]
Decibels = Annotated[float, Field(ge=-300, le=300)]
Metres = Annotated[float, Field(ge=-1e9, le=1e9)]


class Entry(Model):
    model_config = ConfigDict(coerce_numbers_to_str=True, serialize_by_alias=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_means_left_out(cls, entry: Any) -> Any:
        if isinstance(entry, dict) and any(value is None for value in entry.values()):
            known = cls.model_fields
            return {k: v for k, v in entry.items() if v is not None or k not in known}
        return {} if entry is None else entry


class PathLoss(Entry):
    exponent: Annotated[float, Field(gt=0, le=20)]
    gain_at_1m_db: Decibels


class RadioChoice(Entry):
    driver: Label
    options: dict[str, Any] = {}  # noqa: RUF012
    interval: Annotated[float, Field(ge=0.01, le=3600)] = 0.5
    smoothing: Annotated[float, Field(ge=0)] = 2.0
    expiry: Annotated[float, Field(gt=0)] = 60.0


class Node(Entry):
    role: Annotated[Literal["user", "relay"], BeforeValidator(_folded)]
    power_dbm: Decibels
    peak_dbm: Decibels | None = None
    position: Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)] | None = None
    radio: RadioChoice | None = None

    @property
    def peak_ratio(self) -> float:
        """The most power while sending, over the budget. Without a peak, all fits in one slot."""
        return MAX_SLOTS if self.peak_dbm is None else from_db(self.peak_dbm - self.power_dbm)


class Gain(Entry):
    sender: str = Field(alias="from")
    receiver: str = Field(alias="to")
    db: Annotated[float, Field(ge=-1000, le=300)]


class Stream(Entry):
    source: str
    destination: str
    control: AgentName | None = None
    relays: Annotated[tuple[str, ...] | None, BeforeValidator(_listed)] = None
    weight: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0


class Control(Entry):
    share: Annotated[float, Field(ge=0, le=1)] | None = None


class ScenarioFile(Entry):
    format: int = 1
    name: Label | None = None
    noise_dbm: Decibels
    min_share: Annotated[float, Field(ge=0, le=1)] = 0.001
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 1000
    path_loss: PathLoss | None = None
    nodes: dict[AgentName, Node]
    gains: tuple[Gain, ...] = ()
    streams: dict[Label, Stream]
    controls: dict[AgentName, Control] = {}  # noqa: RUF012
    exclusive: tuple[tuple[str, ...], ...] | None = None
