"""The scenario file, entry by entry. `scenario.py` checks that the entries fit together."""

import math
import re
from collections.abc import Iterator
from ipaddress import IPv4Address, IPv4Network, IPv6Network, ip_interface
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    ConfigDict,
    Field,
    IPvAnyNetwork,
    model_validator,
)

from dfrelay.errors import UNPRINTABLE, listed
from dfrelay.files.schema import Model, validate
from dfrelay.files.text import plain_minus
from dfrelay.model.earth import east_north_up
from dfrelay.model.link import from_db
from dfrelay.model.modems import MODEMS, standard_name
from dfrelay.released import stored_scenario, unwritten_while

COORDINATOR = "coordinator"
MAX_SLOTS = 10_000
MAX_LABEL = 200
MAX_MODES = 256
MAX_FRAME_MS = 2000
AUTO = "auto"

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


def _country(value: Any) -> Any:
    """YAML reads Norway's code as false."""
    return "NO" if value is False else value.strip().upper() if isinstance(value, str) else value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


def _prefix(value: Any) -> IPv4Network | IPv6Network:
    text = str(value).strip()
    try:
        typed = ip_interface(text)
    except ValueError:
        raise ValueError(
            f"{text[:70]!r} is not a prefix; write one such as 192.168.1.0/24 or '2001:db8::/64', "
            "or a list of them in brackets"
        ) from None
    prefix = typed.network
    if int(typed.ip) != int(prefix.network_address):
        raise ValueError(f"{text} has host bits set; write {prefix}, or {typed.ip} for one host")
    if prefix.is_multicast or prefix.is_loopback or prefix.is_link_local or "%" in text:
        raise ValueError(f"{text} is multicast, loopback or link-local, so no router forwards it")
    return prefix


def _switch(value: Any) -> Any:
    """`true` stands for a section with every key left out, and `false` for none."""
    word = str(value).strip().lower()
    return (
        {} if word in ("true", "yes", "on") else None if word in ("false", "no", "off") else value
    )


def _plain_numbers(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _plain_numbers(value) for key, value in tree.items()}
    return list(map(_plain_numbers, tree)) if isinstance(tree, list) else plain_minus(tree)


_TYPESET = BeforeValidator(plain_minus)
AgentName = Annotated[str, AfterValidator(_agent_name)]
Caption = Annotated[str, AfterValidator(_label)]
Decibels = Annotated[float, Field(ge=-300, le=300), _TYPESET]
Metres = Annotated[float, Field(ge=-1e9, le=1e9), _TYPESET]
Mbps = Annotated[float, Field(ge=1e-9, le=1e9), _TYPESET]
Prefix = Annotated[IPvAnyNetwork, BeforeValidator(_prefix)]
InterfaceName = Annotated[str, Field(pattern=r"^[^\s/-][^\s/]{0,14}$")]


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

    def gain_db(self, log10_metres: Any) -> Any:
        return self.gain_at_1m_db - 10 * self.exponent * log10_metres


class Mode(Entry):
    snr_db: Annotated[float, Field(ge=-100, le=100), _TYPESET]
    mbps: Mbps


class Modem(Entry):
    name: Caption | None = None
    rates: Annotated[tuple[Mode, ...], Field(min_length=1, max_length=MAX_MODES)]


class RadioChoice(Entry):
    driver: Caption
    options: Annotated[dict[str, Any], BeforeValidator(_plain_numbers)] = {}  # noqa: RUF012
    interval: Annotated[float, Field(ge=0.01, le=3600), _TYPESET] = 0.5
    smoothing: Annotated[float, Field(ge=0), _TYPESET] = 2.0
    expiry: Annotated[float, Field(gt=0), _TYPESET] = 60.0


class WifiNetwork(Entry):
    mhz: Annotated[int, Field(ge=700, le=7200)]
    """The centre of the channel."""
    mesh_id: Annotated[str, Field(pattern=r"^[!-,.-~][ -~]{0,31}$")] = "dfrelay"
    country: Annotated[str, BeforeValidator(_country), Field(pattern=r"^[A-Z]{2}$")] | None = None


class Forwarding(Entry):
    interface: InterfaceName = "wlan0"
    subnet: IPv4Network = IPv4Network("10.77.0.0/16")
    frame_ms: Annotated[float, Field(ge=5, le=MAX_FRAME_MS)] = 20.0
    """If it is left out, `derive` lengthens it to suit the windows."""
    guard_ms: Annotated[float, Field(ge=0, le=100)] = 0.4
    mtu: Annotated[int, Field(ge=1280, le=9000)] = 2296
    """The most that 802.11 carries in a frame, after its own 8 bytes."""
    trust_clock: bool = False
    streams_only: bool = unwritten_while(False)
    control: Annotated[Literal["wired", "air"], BeforeValidator(_folded)] = unwritten_while("wired")
    wifi: WifiNetwork | None = unwritten_while(None)
    """The 802.11s network that each node's agent makes its interface join."""
    datagram_format: int = Field(2, ge=1, le=2, exclude_if=lambda number: number == 1)
    """1 stands for the fixed pipes of a bundle that dfrelay 0.2 wrote, whose files lack the key."""
    windows: Annotated[int, Field(ge=1, le=MAX_SLOTS)] | None = unwritten_while(None)
    """How many windows in each frame the rates allow for. `derive` fills it in."""

    @property
    def has_windows(self) -> bool:
        """Whether each node sends in a window of its own, and not each link in a fixed pipe."""
        return self.datagram_format > 1

    @property
    def is_on_air(self) -> bool:
        """Whether the agents' messages and the time travel over the mesh itself."""
        return self.control == "air"

    @property
    def is_open(self) -> bool:
        """Whether any node may reach any other, with or without a stream."""
        return self.has_windows and not self.streams_only


class Fading(Entry):
    """Only the emulator's medium reads it."""

    k_db: Annotated[float, Field(ge=-100, le=100), _TYPESET] | None = unwritten_while(None)
    """The steady ray's power over that of the scattered ones. None is Rayleigh fading."""
    doppler_hz: Annotated[float, Field(gt=0, le=1000)] = 10.0
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 1


class _Place(Entry):
    lat: Annotated[float, Field(ge=-90, le=90), _TYPESET]
    lon: Annotated[float, Field(ge=-180, le=360), _TYPESET]
    height: Annotated[float, Field(ge=-1e5, le=1e8), _TYPESET] = 0.0


class Node(Entry):
    other_keys = ("power_mw", "peak_mw")

    role: Annotated[Literal["user", "relay", "both"], BeforeValidator(_folded)]
    power_dbm: Decibels | None = None
    peak_dbm: Decibels | None = None
    position: Annotated[tuple[Metres, ...], Field(min_length=2, max_length=3)] | None = None
    radio: RadioChoice | None = None
    control: AgentName | None = unwritten_while(None)
    interface: InterfaceName | None = unwritten_while(None)
    address: IPv4Address | None = unwritten_while(None)
    subnets: Annotated[tuple[Prefix, ...], BeforeValidator(_listed)] = unwritten_while(())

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

    @model_validator(mode="after")
    def _has_a_limit(self) -> "Node":
        if self.power_dbm is None and self.peak_dbm is None:
            raise ValueError("power_dbm is missing; add it, or peak_dbm, or both")
        return self

    @property
    def mean_dbm(self) -> float:
        """The most power that it can spend over a whole frame, if its peak allows."""
        level = self.peak_dbm if self.power_dbm is None else self.power_dbm
        assert level is not None
        return level

    @property
    def peak_ratio(self) -> float:
        """The most power while sending, over the budget. Without a peak, all fits in one slot."""
        return MAX_SLOTS if self.peak_dbm is None else from_db(self.peak_dbm - self.mean_dbm)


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
    min_mbps: Annotated[float, Field(ge=0, le=1e9), _TYPESET] | None = unwritten_while(None)
    max_mbps: Mbps | None = unwritten_while(None)
    port: Annotated[int, Field(ge=1, le=65535)] | None = unwritten_while(None)

    @model_validator(mode="after")
    def _floor_is_within_demand(self) -> "Stream":
        if self.min_mbps and self.max_mbps and self.min_mbps > self.max_mbps:
            raise ValueError("min_mbps is above max_mbps; lower the one, or raise the other")
        return self


class Control(Entry):
    share: Annotated[float, Field(ge=0, le=1), _TYPESET] | None = None


class ScenarioFile(Entry):
    newest_format: ClassVar[int] = 2

    format: int = 1
    name: Caption | None = None
    noise_dbm: Decibels
    min_share: Annotated[float, Field(ge=0, le=1), _TYPESET] = 0.001
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] = 1000
    path_loss: PathLoss | None = None
    nodes: dict[AgentName, Node]
    gains: tuple[Gain, ...] = ()
    streams: dict[Caption, Stream] = {}  # noqa: RUF012
    controls: dict[AgentName, Control] = {}  # noqa: RUF012
    exclusive: tuple[tuple[str, ...], ...] | None = None
    bandwidth_mhz: Annotated[float, Field(ge=1e-6, le=1e6), _TYPESET] | None = unwritten_while(None)
    margin_db: Annotated[float, Field(ge=0, le=100), _TYPESET] = unwritten_while(0.0)
    modem: Modem | None = unwritten_while(None)
    multi_hop: bool = unwritten_while(False)
    forwarding: Annotated[Forwarding | None, BeforeValidator(_switch)] = unwritten_while(None)
    fading: Annotated[Fading | None, BeforeValidator(_switch)] = unwritten_while(None)
    derived: tuple[Literal["controls", "exclusive"], ...] = unwritten_while(())
    """The keys that were given as `auto`."""

    @model_validator(mode="before")
    @classmethod
    def _fill_in_format_2(cls, tree: Any) -> Any:
        """A file that states no format is taken for format 2 if it uses a key of that."""
        if not isinstance(tree, dict):
            return tree
        for key in ("controls", "exclusive"):
            if isinstance(word := tree.get(key), str) and _folded(word) != AUTO:
                example = "{c1: {share: 0.5}}" if key == "controls" else "[[c1, c2]]"
                raise ValueError(f"{key}: should be 'auto', or like {example}, not {word!r:.60}")
        used, stated = next(_keys_of_format_2(tree), None), str(tree.get("format"))[0]
        if used and stated == "1":
            raise ValueError(f"{used}: is not part of format 1; write 'format: 2' at the top")
        if not used and stated != "2":
            return tree
        tree = {k: v for k, v in tree.items() if v is not None or k not in cls.model_fields}
        if auto := [key for key in ("controls", "exclusive") if _folded(tree.get(key)) == AUTO]:
            # Cells that all exclude each other would be no better than one.
            auto += ["exclusive"] * ("exclusive" not in tree)
            tree = {k: v for k, v in tree.items() if k not in auto} | {"derived": auto}
        if _folded(modem := tree.get("modem")) == "shannon":
            del tree["modem"]
        elif isinstance(modem, str):
            tree = _with_named_modem(tree, modem)
        elif isinstance(modem, list):
            tree["modem"] = {"rates": modem}
        return {"format": 2, "min_share": 0} | tree

    @model_validator(mode="after")
    def _has_what_its_keys_need(self) -> "ScenarioFile":
        in_mbps = ["modem"] * bool(self.modem) + [
            f"streams.{name}" for name, s in self.streams.items() if s.min_mbps or s.max_mbps
        ]
        if in_mbps and self.bandwidth_mhz is None:
            raise ValueError(f"bandwidth_mhz: is missing; add it, since {in_mbps[0]} is in Mbit/s")
        if self.min_share and (self.modem or self.multi_hop):
            raise ValueError("min_share: must be 0 with modem or multi_hop; use min_mbps instead")
        return self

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


StoredScenario = Annotated[ScenarioFile, BeforeValidator(stored_scenario)]
"""A scenario inside a file that dfrelay wrote, perhaps in an earlier release."""


def _keys_of_format_2(tree: dict[str, Any]) -> Iterator[str]:
    keys = "bandwidth_mhz", "margin_db", "modem", "multi_hop", "forwarding", "fading"
    yield from (key for key in keys if tree.get(key) is not None)
    yield from (f"{k}: auto" for k in ("controls", "exclusive") if _folded(tree.get(k)) == AUTO)
    in_nodes = "control", "interface", "address", "subnets"
    in_streams = "min_mbps", "max_mbps", "port"
    for section, new in (("nodes", in_nodes), ("streams", in_streams)):
        entries = tree.get(section)
        for name, entry in entries.items() if isinstance(entries, dict) else ():
            if isinstance(entry, dict):
                given = {key for key, value in entry.items() if value is not None}
                yield from (f"{section}.{name}.{key}" for key in new if key in given)
                if _folded(entry.get("role")) == "both":
                    yield f"{section}.{name}.role: both"
                if given & {"peak_dbm", "peak_mw"} and not given & {"power_dbm", "power_mw"}:
                    yield f"{section}.{name}: a peak with no power_dbm"


def _with_named_modem(tree: dict[str, Any], text: str) -> dict[str, Any]:
    try:
        modem = MODEMS[name := standard_name(text)]
    except ValueError as error:
        raise ValueError(f"modem: {error}") from None
    tree = {key: modem[key] for key in ("bandwidth_mhz", "noise_dbm")} | tree
    if not re.fullmatch(rf"{modem['bandwidth_mhz']}(\.0*)?", str(tree["bandwidth_mhz"])):
        raise ValueError(
            f"bandwidth_mhz: {name} takes {modem['bandwidth_mhz']} MHz; leave it out, or list "
            "the modem's rates for your bandwidth"
        )
    return tree | {"modem": {"name": name, "rates": modem["rates"]}}


def positions_in(tree: Any) -> dict[str, Any]:
    """The positions as they were typed, in a tree that is yet to be validated."""
    nodes = tree.get("nodes") if isinstance(tree, dict) else None
    return {
        name: node["position"]
        for name, node in (nodes.items() if isinstance(nodes, dict) else ())
        if isinstance(node, dict) and node.get("position") is not None
    }
