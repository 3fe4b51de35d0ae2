"""A scenario whose entries fit together, with its defaults filled in and its links derived."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path
from typing import Any

from dfrelay.errors import InputError, check_known, listed
from dfrelay.files.document import read_document
from dfrelay.files.schema import gc_paused, validate
from dfrelay.files.text import as_text
from dfrelay.model.entries import MAX_LABEL, ScenarioFile, Stream
from dfrelay.model.gains import Gains
from dfrelay.model.link import Link, from_db
from dfrelay.model.mistakes import likely_mistakes, typing_slips

EXAMPLES = Path(__file__).parent.with_name("examples")
MAX_RELAY_CHOICES = 5_000_000

Groups = tuple[tuple[str, ...], ...]

# Shares typed as decimals, such as ten times 0.1, may miss their sum by a rounding error.
_ROUNDING = 1e-12


@dataclass(frozen=True, repr=False)
class Scenario:
    """A checked scenario. Get one from `dfrelay.load`, and treat it as opaque."""

    name: str
    file: ScenarioFile
    folder: Path
    """Where the file lies: radios' relative paths start here."""
    links: tuple[Link, ...]
    shares: dict[str, float]
    """The starting share of every control node, with or without streams."""
    groups: Groups
    path: Path
    typing_slips: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return f"<Scenario {self.name!r}: {len(self.file.streams)} streams>"

    @cached_property
    def cells(self) -> dict[str, list[Link]]:
        """The links of each control node that has any."""
        cells: dict[str, list[Link]] = {name: [] for name in self.shares}
        for link in self.links:
            cells[link.control].append(link)
        return {name: links for name, links in cells.items() if links}

    @cached_property
    def warnings(self) -> list[str]:
        return [*self.typing_slips, *likely_mistakes(self.file, self.links)]

    @cached_property
    def shared_radios(self) -> dict[tuple[str, str], list[str]]:
        """Pairs of cells that share no group but use the same radios, and those radios.

        A radio does one thing at a time, so such cells never hold the same slot.
        """
        cells_of: dict[str, set[str]] = defaultdict(set)
        for link in self.links:
            for node in (*link.transmitters, link.destination):
                cells_of[node].add(link.control)
        groups_of: dict[str, set[int]] = defaultdict(set)
        for index, group in enumerate(self.groups):
            for name in group:
                groups_of[name].add(index)
        shared: dict[tuple[str, str], list[str]] = defaultdict(list)
        for node, cells in cells_of.items():
            for a, b in combinations(sorted(cells), 2):
                if not groups_of[a] & groups_of[b]:
                    shared[a, b].append(node)
        return dict(shared)

    @property
    def slot_groups(self) -> Groups:
        """Every set of cells whose slots must differ."""
        return (*self.groups, *self.shared_radios)

    def slot_collisions(self) -> list[str]:
        return [
            f"{a} and {b} both use {listed(nodes)} but share no exclusive group, so the plan may "
            "give them fewer slots than their shares; put them in one"
            for (a, b), nodes in self.shared_radios.items()
        ]


@gc_paused()
def load(source: str | os.PathLike[str] | Mapping[str, Any]) -> Scenario:
    """Read a scenario from a YAML or JSON file, a mapping, or the name of a packaged example.

    Raises `InputError` if it is malformed or its entries do not fit together.
    """
    if isinstance(source, Mapping):
        path, tree = Path("scenario"), dict(source)
    else:
        path = Path(source)
        examples = {example.stem: example for example in sorted(EXAMPLES.glob("*.yaml"))}
        if not path.exists() and str(path) not in examples:
            raise InputError(
                f"{path}: no such file; check the path, or name an example: {listed(examples)}"
            )
        path = path if path.is_file() else examples.get(str(path), path)
        tree = read_document(path)
    scenario = derive(validate(ScenarioFile, tree, path), path)
    return replace(scenario, typing_slips=tuple(typing_slips(tree)))


def derive(file: ScenarioFile, path: Path) -> Scenario:
    try:
        return _derive(file, path)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _derive(file: ScenarioFile, path: Path) -> Scenario:
    if not file.streams:
        raise InputError("streams: is empty; add a stream with a source and a destination")
    named = (stream.control for stream in file.streams.values() if stream.control)
    controls = dict.fromkeys(file.controls or named) or {"control": None}
    _check_names(file, controls)
    links = tuple(_links(file, controls))
    groups = (tuple(controls),) if file.exclusive is None else file.exclusive
    for index, group in enumerate(groups):
        for name in group:
            check_known(f"exclusive[{index}]", name, controls, "control node")
        _check_distinct(f"exclusive[{index}]", group)
    counts = Counter(link.control for link in links)
    shares = _starting_shares(file, {name: counts[name] for name in controls}, groups)
    name = file.name or as_text(path.stem)[:MAX_LABEL]
    return Scenario(name, file, path.parent.resolve(), links, shares, groups, path)


def _check_names(file: ScenarioFile, controls: Iterable[str]) -> None:
    """File systems and DNS ignore letter case, so names must differ by more than that."""
    seen: dict[str, str] = {}
    for index, name in enumerate([*file.nodes, *controls]):
        if name.lower() in seen:
            control = f"controls.{name}" if file.controls else f"a stream's control {name!r}"
            entry = f"nodes.{name}" if index < len(file.nodes) else control
            raise InputError(
                f"{entry}: clashes with {seen[name.lower()]!r}; nodes and control nodes "
                "need names that differ by more than letter case, so rename one"
            )
        seen[name.lower()] = name


def _check_distinct(entry: str, names: tuple[str, ...]) -> None:
    if len(set(names)) < len(names):
        raise InputError(f"{entry}: lists {Counter(names).most_common(1)[0][0]} twice; remove one")


def _links(file: ScenarioFile, controls: Mapping[str, object]) -> Iterator[Link]:
    gains = Gains(file)
    budget = {name: from_db(node.power_dbm) for name, node in file.nodes.items()}
    every_relay = tuple(name for name, node in file.nodes.items() if node.role == "relay")
    choices = [every_relay if s.relays is None else s.relays for s in file.streams.values()]
    if sum(map(len, choices)) > MAX_RELAY_CHOICES:
        raise InputError(
            f"streams: have over {MAX_RELAY_CHOICES:,} relays to choose from in all; "
            "list each stream's nearby relays under 'relays'"
        )
    for (name, stream), relays in zip(file.streams.items(), choices, strict=True):
        _check_stream(f"streams.{name}", stream, file, controls)
        source, destination = stream.source, stream.destination
        ends = source, destination, stream.control or next(iter(controls)), stream.weight
        sd = gains.snr(source, destination)
        yield Link(name, None, *ends, budget[source], 0.0, sd, 0.0, 0.0)
        for relay in relays:
            sr, rd = gains.snr(source, relay), gains.snr(relay, destination)
            link = Link(name, relay, *ends, budget[source], budget[relay], sd, sr, rd)
            if link.is_candidate:
                yield link


def _check_stream(
    entry: str, stream: Stream, file: ScenarioFile, controls: Mapping[str, object]
) -> None:
    parts = [("source", stream.source, "user"), ("destination", stream.destination, "user")]
    for key, name, role in parts + [("relays", relay, "relay") for relay in stream.relays or ()]:
        check_known(f"{entry}.{key}", name, file.nodes, "node")
        if file.nodes[name].role != role:
            raise InputError(
                f"{entry}.{key}: {name} is a {file.nodes[name].role}; "
                f"name a {role} here, or give {name} 'role: {role}'"
            )
    _check_distinct(f"{entry}.relays", stream.relays or ())
    if stream.source == stream.destination:
        raise InputError(f"{entry}: leads from {stream.source} to itself; change one end")
    if stream.control is not None:
        check_known(f"{entry}.control", stream.control, controls, "control node")
    elif len(controls) > 1:
        raise InputError(f"{entry}.control: is missing; name one of {listed(controls)}")


def _starting_shares(file: ScenarioFile, links: dict[str, int], groups: Groups) -> dict[str, float]:
    floor = {name: count * file.min_share for name, count in links.items()}
    given = {name: c.share for name, c in file.controls.items() if c.share is not None}
    limits = [*groups, *((name,) for name in links)]
    for group in limits:
        if (count := sum(links[name] for name in group)) * file.min_share > 1 + _ROUNDING:
            raise InputError(
                f"min_share: {file.min_share:g} for each of the {count} links of {listed(group)} "
                f"is more than the whole band; lower it to {0.5 / count:.1g}"
            )
    for name, share in given.items():
        if links[name] and (share == 0 or share < floor[name] - _ROUNDING):
            raise InputError(
                f"controls.{name}.share: {share:g} leaves no room for its {links[name]} links at "
                f"min_share {file.min_share:g}; raise the share, or lower min_share"
            )

    def split(base: dict[str, float]) -> dict[str, float]:
        """Each open control node gets its base, and an even part of its tightest group's room."""
        extra = {name: 1.0 for name in links if links[name] and name not in given}
        for index, group in enumerate(limits):
            taken = sum(given.get(name, base[name]) for name in group)
            open_ = [name for name in group if name in extra]
            if taken > 1 + _ROUNDING or (taken >= 1 and any(not floor[name] for name in open_)):
                entry = "controls" if file.exclusive is None else f"exclusive[{index}]"
                raise InputError(
                    f"{entry}: the shares of {listed(group)} overlap, as they need "
                    f"{'over 1' if open_ else f'{taken:.10g}'} of the band; lower them to sum to 1"
                )
            for name in open_:
                extra[name] = min(extra[name], max(1 - taken, 0) / len(open_))
        return {name: given.get(name, base[name] + extra.get(name, 0.0)) for name in links}

    even = split(dict.fromkeys(links, 0.0))
    return even if all(even[name] >= floor[name] for name in links) else split(floor)
