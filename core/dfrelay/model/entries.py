"""The scenario file, entry by entry. `scenario.py` checks that the entries fit together."""

import math
import re
from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BeforeValidator, ConfigDict, Field, model_validator

from dfrelay.errors import UNPRINTABLE, listed
from dfrelay.files.schema import Model, plain_minus, validate
from dfrelay.model.earth import east_north_up
from dfrelay.model.link import from_db

COORDINATOR = "coordinator"
MAX_SLOTS = 10_000
MAX_LABEL = 200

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
    if UNPRINTABLE.search(text) or not 0 < len(text) <= MAX_LABEL:
        raise ValueError(f"{text[:70]!r} is not a name; use 1 to {MAX_LABEL} printable characters")
    return text


def _folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _plain_numbers(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _plain_numbers(value) for key, value in tree.items()}
    return list(map(_plain_numbers, tree)) if isinstance(tree, list) else plain_minus(tree)


_TYPESET = BeforeValidator(plain_minus)
AgentName = Annotated[str, AfterValidator(_agent_name)]
Label = Annotated[str, AfterValidator(_label)]
Decibels = Annotated[float, Field(ge=-300, le=300), _TYPESET]
Metres = Annotated[float, Field(ge=-1e9, le=1e9), _TYPESET]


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
    exponent: Annotated[float, Field(gt=0, le=20), _TYPESET]
    gain_at_1m_db: Decibels


class RadioChoice(Entry):
    driver: Label
    options: Annotated[dict[str, Any], BeforeValidator(_plain_numbers)] = {}  # noqa: RUF012
    interval: Annotated[float, Field(ge=0.01, le=3600), _TYPESET] = 0.5
    smoothing: Annotated[float, Field(ge=0), _TYPESET] = 2.0
    expiry: Annotated[float, Field(gt=0), _TYPESET] = 60.0


class _Place(Entry):
    lat: Annotated[float, Field(ge=-90, le=90), _TYPESET]
    lon: Annotated[float, Field(ge=-180, le=360), _TYPESET]
    height: Annotated[float, Field(ge=-1e5, le=1e8), _TYPESET] = 0.0


class Node(Entry):
    other_keys = ("power_mw", "peak_mw")

    role: Annotated[Literal["user", "relay"], BeforeValidator(_folded)]
    power_dbm: Decibels
    peak_dbm: Decibels | None = None
    position: Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)] | None = None
    radio: RadioChoice | None = None

    @model_validator(mode="before")
    @classmethod
    def _milliwatts_to_dbm(cls, entry: Any) -> Any:
        for key in cls.other_keys:
            if isinstance(entry, dict) and key in entry:
                entry, in_dbm = dict(entry), key.replace("_mw", "_dbm")
                if (milliwatts := entry.pop(key)) is None:
                    continue
                if entry.get(in_dbm) is not None:
                    raise ValueError(f"has both {in_dbm} and {key}; remove one")
                try:
                    entry[in_dbm] = 10 * math.log10(float(plain_minus(milliwatts)))
                except (TypeError, ValueError):
                    raise ValueError(
                        f"{key} should be a plain number above 0, with no unit or comma, "
                        f"not {milliwatts!r:.60}"
                    ) from None
        return entry

    @property
    def peak_ratio(self) -> float:
        """The most power while sending, over the budget. Without a peak, all fits in one slot."""
        return MAX_SLOTS if self.peak_dbm is None else from_db(self.peak_dbm - self.power_dbm)


class Gain(Entry):
    sender: str = Field(alias="from")
    receiver: str = Field(alias="to")
    db: Annotated[float, Field(ge=-1000, le=300), _TYPESET]


class Stream(Entry):
    source: str
    destination: str
    control: AgentName | None = None
    relays: Annotated[tuple[str, ...] | None, BeforeValidator(_listed)] = None
    weight: Annotated[float, Field(ge=1e-9, le=1e9), _TYPESET] = 1.0


class Control(Entry):
    share: Annotated[float, Field(ge=0, le=1), _TYPESET] | None = None


class ScenarioFile(Entry):
    format: int = 1
    name: Label | None = None
    noise_dbm: Decibels
    min_share: Annotated[float, Field(ge=0, le=1), _TYPESET] = 0.001
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 1000
    path_loss: PathLoss | None = None
    nodes: dict[AgentName, Node]
    gains: tuple[Gain, ...] = ()
    streams: dict[Label, Stream]
    controls: dict[AgentName, Control] = {}  # noqa: RUF012
    exclusive: tuple[tuple[str, ...], ...] | None = None

    @model_validator(mode="before")
    @classmethod
    def _degrees_to_metres(cls, tree: Any) -> Any:
        given = positions_in(tree)
        places = {
            name: validate(_Place, position, f"nodes.{name}.position")
            for name, position in given.items()
            if isinstance(position, dict)
        }
        if not places:
            return tree
        if in_metres := [str(name) for name in given if name not in places]:
            raise ValueError(
                f"nodes: positions are in metres for {listed(in_metres, 4)} but in lat and lon for "
                f"{listed(map(str, places), 4)}; give them all in one way"
            )
        # Unlike the middle, the first node stays put when others are added.
        first, nodes = next(iter(places.values())), dict(tree["nodes"])
        for name, place in places.items():
            position = east_north_up(place.lat, place.lon, place.height, (first.lat, first.lon))
            nodes[name] = nodes[name] | {"position": position}
        return tree | {"nodes": nodes}


def positions_in(tree: Any) -> dict[str, Any]:
    """The positions as they were typed, in a tree that is yet to be validated."""
    nodes = tree.get("nodes") if isinstance(tree, dict) else None
    return {
        name: node["position"]
        for name, node in (nodes.items() if isinstance(nodes, dict) else ())
        if isinstance(node, dict) and node.get("position") is not None
    }
