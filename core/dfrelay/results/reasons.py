"""Why a mesh gets what it gets: what limits it, which floors fail, and what the plan ran into."""

from collections.abc import Iterator

import numpy as np

from dfrelay.errors import listed
from dfrelay.model.mesh import Mesh
from dfrelay.model.network import Flags
from dfrelay.optimise.routing import levers
from dfrelay.optimise.routing.optimiser import FLOOR_SLACK, Optimiser, Proof, Solution
from dfrelay.plan.mesh.planner import MeshPlan
from dfrelay.results.build import PLAN_SHORTFALL
from dfrelay.results.result import Floors, Lever, Limits

_NOTABLE = 0.01  # Of what everything is worth. A smaller part is not named as a limit.
_LEAST_GAIN = 1e-4


def find_limits(optimiser: Optimiser, solution: Solution, gap: float) -> Limits:
    mesh, tried = optimiser.mesh, []
    if solution.gap <= gap and solution.value and solution.floor_part >= 1 - FLOOR_SLACK:
        for node, gain in levers.more_power(optimiser, solution, gap):
            tried.append(Lever(change="power", name=mesh.nodes[node], gain=gain))
        for stream, gain in levers.lower_floors(optimiser, solution, gap):
            tried.append(Lever(change="floor", name=mesh.streams[stream], gain=gain))
    useful = sorted((each for each in tried if each.gain > _LEAST_GAIN), key=lambda e: -e.gain)
    # The least prices, which only keep routes from wandering, are no limit.
    bound_by_prices = solution.proof.worth > gap * float(solution.proof.duals.rate @ solution.rates)
    bound_by_prices &= bool((solution.rates < mesh.demand * (1 - 1e-6))[optimiser.has_route].any())
    spectrum, budgets = (
        _dear(mesh, solution.floor_proof or solution.proof) if bound_by_prices else ([], [])
    )
    return Limits(spectrum=spectrum, budgets=budgets, levers=useful)


def _dear(
    mesh: Mesh, proof: Proof
) -> tuple[list[tuple[list[str], float]], list[tuple[str, float]]]:
    total = sum(proof.spectrum.values()) + proof.duals.budget.sum()
    spectrum = [([mesh.cells[c] for c in cells], v / total) for cells, v in proof.spectrum.items()]
    budgets = list(zip(mesh.nodes, (proof.duals.budget / total).tolist(), strict=True))
    spectrum.sort(key=lambda entry: -entry[1])
    budgets.sort(key=lambda entry: -entry[1])
    least = min(_NOTABLE, max(part for _, part in (spectrum[0], budgets[0])) / 2)
    return [each for each in spectrum if each[1] >= least], [b for b in budgets if b[1] >= least]


def check_floors(mesh: Mesh, has_route: Flags, solution: Solution, plan: MeshPlan) -> Floors | None:
    if not mesh.floor.any():
        return None
    short = np.minimum(solution.rates, plan.rates) < mesh.floor * (1 - 2 * FLOOR_SLACK)
    part, bound, cells, nodes = solution.floor_part, None, [], []
    if proof := solution.floor_proof:
        bound = proof.worth / float(proof.cost @ (mesh.floor * has_route))
        spectrum, budgets = _dear(mesh, proof)
        cells = list(dict.fromkeys(cell for group, _ in spectrum for cell in group))
        nodes = [name for name, _ in budgets]
    if mesh.floor[~has_route].any():
        part = bound = 0.0
    streams = _streams(mesh, short)
    return Floors(
        met=not streams, part=part, part_bound=bound, streams=streams, cells=cells, nodes=nodes
    )


def warnings(
    mesh: Mesh, has_route: Flags, solution: Solution, plan: MeshPlan, floors: Floors | None
) -> Iterator[str]:
    yield from cut_off(mesh, has_route)
    unmet = has_route & (solution.rates < mesh.floor * (1 - 2 * FLOOR_SLACK))
    if floors and unmet.any():
        lacking = [f"the spectrum of {listed(floors.cells, 8)}"] * bool(floors.cells)
        lacking += [f"the power budget of {listed(floors.nodes, 8)}"] * bool(floors.nodes)
        verdict = f"cannot be met: {' and '.join(lacking)} is short" if lacking else "were not met"
        yield (
            f"the floors of {listed(_streams(mesh, unmet))} {verdict}; "
            f"this allocation gives {solution.floor_part:.2%} of every floor"
        )
    elif lost := _streams(mesh, has_route & (plan.rates < mesh.floor * (1 - 2 * FLOOR_SLACK))):
        yield (
            f"the floors of {listed(lost)} are met in the allocation, but not in whole slots on "
            "the air; raise slots, or lower min_mbps a little"
        )
    if unbooked := _streams(mesh, (solution.rates > 0) & (plan.rates <= 0)):
        yield f"{listed(unbooked)}: gets no slot in the plan; raise slots"
    if pairs := [" and ".join(mesh.cells[cell] for cell in pair) for pair in plan.disturbing]:
        yield (
            f"cells with no group in common interfere or need one radio: {listed(pairs, 6)}. "
            "The plan allows for that, but not the bound; group them, or write 'exclusive: auto'"
        )
    if plan.value < (1 - PLAN_SHORTFALL) * solution.value:
        cause = (
            "the cells have no placement that gives all their shares"
            if plan.clashing
            else "it needs more slots"
        )
        part = plan.value / solution.value
        yield f"the slot plan delivers only {part:.0%} of the allocation: {cause}"


def cut_off(mesh: Mesh, has_route: Flags) -> Iterator[str]:
    if names := _streams(mesh, ~has_route):
        longer = "" if mesh.multi_hop else ", or allow longer routes with 'multi_hop: true'"
        floor = " and a floor is missed" if mesh.floor[~has_route].any() else ""
        yield f"no route carries {listed(names)}{floor}; add relays or power{longer}"


def _streams(mesh: Mesh, chosen: Flags) -> list[str]:
    return [mesh.streams[stream] for stream in np.flatnonzero(chosen)]
