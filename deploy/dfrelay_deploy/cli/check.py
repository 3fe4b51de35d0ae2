"""What `dfrelay check` says of a scenario."""

from collections import Counter
from collections.abc import Iterator

from dfrelay.errors import listed
from dfrelay.model.addresses import addresses, ipv6_of
from dfrelay.model.airtime import allowance
from dfrelay.model.dormant import with_dormant_links
from dfrelay.model.entries import Forwarding, ScenarioFile
from dfrelay.model.mesh import NONE
from dfrelay.model.scenario import Scenario
from dfrelay.settings import Settings
from dfrelay_deploy.bundle import bundle


def describe_scenario(scenario: Scenario) -> Iterator[str]:
    file, mesh = scenario.file, scenario.mesh
    relays = (mesh.links.relay != NONE).tolist() if mesh else [k.relay for k in scenario.links]
    relayed = sum(map(bool, relays))
    yield f"{scenario.name}: valid"
    yield f"streams    {len(file.streams)}"
    yield f"links      {len(relays) - relayed} direct, {relayed} relayed"
    roles = Counter[str](bundle.roles(scenario, Settings(fixed_shares=True)).values())
    kinds = ("node", "control") if mesh else ("source", "relay", "control")
    counts = ", ".join(f"{roles[kind]} {kind}" for kind in kinds)
    yield f"agents     {counts}, and the coordinator unless --fixed-shares"
    if file.format > 1:
        yield f"routes     {'of any length' if file.multi_hop else 'of at most two hops'}"
        yield f"radio      {_radio(scenario)}"
    if entry := file.forwarding:
        yield from _forwarding(file, entry)
    if members := scenario.members:
        yield f"cells      {listed((f'{c} [{listed(nodes)}]' for c, nodes in members.items()), 6)}"
    shares = (f"{name} {share:.4g}" for name, share in scenario.shares.items())
    yield f"shares     {listed(shares)}"
    yield f"exclusive  {listed((f'[{listed(group)}]' for group in scenario.groups), 4) or 'none'}"


def warnings_about(scenario: Scenario) -> list[str]:
    if scenario.file.format == 1:
        return scenario.warnings + with_dormant_links(scenario).slot_collisions()
    from dfrelay.mesh_solver import optimiser_for
    from dfrelay.results.cut_off import cut_off

    optimiser = optimiser_for(scenario, Settings())
    return [*scenario.warnings, *cut_off(optimiser.mesh, ~optimiser.has_route)]


def _forwarding(file: ScenarioFile, entry: Forwarding) -> Iterator[str]:
    assert file.modem
    yield f"forwarding frames of {entry.frame_ms:g} ms, guard times of {entry.guard_ms:g} ms"
    if entry.has_windows:
        part = allowance(file.modem, entry)
        yield f"windows    promises leave {part:.0%} of the air for {entry.windows} and a reserve"
    yield f"traffic    {'between any two nodes' if entry.is_open else 'only that of streams'}"
    if entry.is_on_air:
        yield "control    on the air; the nodes run the control nodes and the coordinator"
    hosts = addresses(file).items()
    yield f"addresses  {listed((f'{name} {address}' for name, address in hosts), 40)}"
    if entry.has_windows:
        yield f"IPv6       {listed((f'{name} {ipv6_of(address)}' for name, address in hosts), 40)}"
    if subnets := [f"{p} at {name}" for name, node in file.nodes.items() for p in node.subnets]:
        yield f"subnets    {listed(subnets, 40)}"


def _radio(scenario: Scenario) -> str:
    file, parts = scenario.file, ["Shannon's rate"]
    if modem := file.modem:
        rates = [mode.mbps for mode in modem.rates]
        modes = f"{len(rates)} modes, {min(rates):g} to " if len(rates) > 1 else ""
        parts = [f"{modem.name or 'a modem'}, {modes}{max(rates):g} Mbit/s"]
    parts += [f"{file.bandwidth_mhz:g} MHz"] if file.bandwidth_mhz else []
    return ", ".join([*parts, f"noise {file.noise_dbm:g} dBm", f"margin {file.margin_db:g} dB"])
