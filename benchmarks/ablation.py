"""What each heuristic of a mesh's agents buys: the same runs, with each one off in turn.

`python -m benchmarks.ablation [WORD...]` prints the rows whose names contain one of the words.
"""

import logging
import math
import sys
from contextlib import nullcontext
from functools import partial
from itertools import count, islice, product
from statistics import geometric_mean, mean
from typing import NamedTuple
from unittest.mock import patch

import dfrelay_deploy  # noqa: F401  It limits BLAS to one thread, as the command does.
from benchmarks import cases, meshes
from benchmarks.mesh_agents import LAYOUTS, OBJECTIVES, simulated
from dfrelay.optimise.admm import clearing, scales, stabilisers, stream, subproblem
from dfrelay_agents.control.mesh import control, holding_back, paced, search, source, traffic
from dfrelay_agents.control.mesh.messages import MAX_HOPS
from dfrelay_agents.wire import codec
from tests.agents.schedules import scheduled

_MOST_ROUNDS = 300
# Most of `meshes.varied` are easy. These are the seeds from 100 to 399 that suffered most with
# many heuristics off at once.
_HARD_SEEDS = 103, 106, 147, 161, 188, 217, 219, 243, 263, 280, 286, 311, 320, 355, 363

_of_resources, _write_orders = scales.Scales.of_resources, source.Source._write_orders


def _with_a_new_tree(self):
    self.tree = {}
    _write_orders(self)


def _off(owner, **values):
    return patch.multiple(owner, **values)


OPTIMISER = {
    "nothing: relaxation 0.795 for 0.8": _off(stabilisers, _RELAXATION=0.795),
    "relaxation by delay": _off(stabilisers, _DAMPING_PER_HOP=0),
    "relaxation near convergence": _off(stabilisers, _NEAR_TOLERANCES=0),
    "dual perturbation": _off(stabilisers, _PERTURBATION_PER_RESIDUAL=0),
    "safeguard": _off(stabilisers, safeguarded=lambda allotment, _: allotment),
    "column pool": _off(stabilisers, _POOL_COLUMNS=0),
    "warm start": _off(stabilisers, warm_start=lambda _, __, rate: ([], rate[:0])),
    "proximal term": _off(subproblem, _PROXIMAL_SLOPE=1e6),
    "Newton steps": _off(subproblem, _MOST_NEWTON_STEPS=1),
    "penalty: free share": _off(stream, _FREE_SHARE_SLOPE=1),
    "penalty: floor": _off(stream, Scales=lambda terms: scales.Scales(terms._replace(floor=0))),
    "penalty: satisfied stream": _off(scales, _SATISFIED_WORTH_OF_UTILITY=1),
    "penalty: minor route": _off(
        scales.Scales, of_resources=lambda s, mean, _, price: _of_resources(s, mean, mean, price)
    ),
    "deadband of quotes": _off(clearing, _DEADBAND_OF_GAP=0),
    "deadband of distances": _off(search, _DEADBAND_OF_GAP=0),
    "route ageing": _off(source, _AGE_ROUNDS_PER_HOP=math.inf),
    "sticky tree": _off(source.Source, _write_orders=_with_a_new_tree),
    "penalty: EWMA": _off(scales, _EWMA_WEIGHT=1),
    "penalty: own price": _off(scales, _OWN_PRICE_WEIGHT=0),
    "penalty: unused resource": _off(scales, _LEAST_USAGE_OF_MEAN=1e-3),
    "penalty: first rate": _off(scales, _FIRST_RATE_OF_ALONE=1),
    "penalty: least rate": _off(scales, _LEAST_RATE_OF_ALONE=1e-6),
    "penalty: elasticity by objective": _off(scales, _SUM_RATE_ELASTICITY=1),
    "quantised cost limit": _off(source, _COST_LIMIT_RATIO=1.0001),
    "triggered updates": _off(search, is_triggered=lambda *_: True),
    "trigger on a new path": _off(search, _NEW_PATH_HELD_ROUNDS=12),
    "longest hold": _off(holding_back, MOST_HELD_ROUNDS=math.inf),
    "all relaxation": _off(stabilisers, relaxation=lambda *_: 1.0),
    "impedance matching": _off(control, cell_price=lambda _, __, quoted: quoted),
    "waiting for a neighbour": _off(paced, _TICKS_ALONE=1),
    "answering within a tick": _off(paced, _STEPS_IN_A_TICK=1),
}
TRAFFIC = {
    "one bidder in a cell": _off(
        source.Source, _bidders=lambda s: {name: each.cell for name, each in s._answers.items()}
    ),
}
REACH = {
    "expanding ring": _off(search, _FIRST_RING_HOPS=MAX_HOPS),
    "hop limit": _off(source, _SPARE_HOPS=MAX_HOPS),
    "cap on spare routes": _off(source, _MOST_SPARE_ROUTES=10**6),
}
PLAN = {
    "deadband of rates": _off(traffic, _DEADBAND_OF_RATE=0, _DEADBAND_OF_RATE_AT_REST=0),
    "narrower deadband at rest": _off(traffic, _DEADBAND_OF_RATE_AT_REST=0.05),
    "token floor": _off(traffic, _TOKEN_FLOOR_OF_RATE=0),
    "floor headroom": _off(traffic, HEADROOM_OF_FLOOR=1),
}


class Run(NamedTuple):
    rounds: int
    """To the proof, or to where the run was given up."""
    bytes: int
    is_proven: bool
    is_restless: bool = False
    """Whether it failed to come to rest with a proof that `status` would find."""


def _round(simulation):
    return max(agent.role.round for agent in simulation.agents.values())


def _prove(simulation, look_seconds=0.01):
    progress, limit = simulation.progress, _round(simulation) + _MOST_ROUNDS
    give_up_at, look_at = simulation.now + 120, simulation.now
    progress.view.look_at_plan = lambda *_: None  # Judging plans takes time, and is not needed.

    def is_proven():
        progress.update(simulation.now)
        everyone = simulation.stores.keys()
        return progress.proven and progress.view.answering(simulation.now).keys() == everyone

    def is_over():
        nonlocal look_at
        if simulation.now < look_at:
            return False
        look_at = simulation.now + look_seconds - 0.01
        return is_proven() or progress.rounds >= limit

    simulation.run_until(give_up_at, is_over)
    proven = is_proven()
    return Run(progress.rounds if proven else limit, simulation.bytes, proven)


def start(scenario, objective, gap=1e-3, **channel):
    return _prove(simulated(scenario, objective, gap, **channel))


def start_and_rest(scenario, objective):
    simulation = simulated(scenario, objective, 1e-3)
    run, view, agents = _prove(simulation), simulation.progress.view, simulation.agents.values()
    for agent in agents:
        agent.watched = {codec.STATUS_TOPIC}

    def is_idle():
        return all(agent.role.idle for agent in agents)

    simulation.run_until(60, lambda: is_idle() or _round(simulation) >= _MOST_ROUNDS)
    run = run._replace(bytes=simulation.bytes)
    if not is_idle():
        return run._replace(is_restless=True)
    simulation.run_until(simulation.now + 1.1)
    certificate = view.auditor.certify(view.answering(simulation.now))
    return run._replace(is_restless=not certificate.is_final)


def recover(seed):
    _, simulation, calm_at = scheduled(seed, protocol=2)
    simulation.run_until(calm_at)
    return _prove(simulation, look_seconds=0.1)


def _is_quick(seed):
    """On slower channels a schedule takes several times as long, mostly in waiting for timers."""
    channel = scheduled(seed, protocol=2)[1].channel
    return not channel.straggling and channel.jitter < 0.5


def optimiser_runs():
    small = [cases.MESHES[name] for name in ("building", "paper-peak", "grenoble-motes")]
    sites = list(product(small, OBJECTIVES))
    trees = [*map(meshes.tight, range(4)), meshes.wifi(20, 4, 0), meshes.wifi(20, 4, 1)]
    return {
        "cold starts": [
            *(partial(start, *site) for site in sites),
            *(partial(start, *site, 1e-2, loss=0.2, delay=0.02) for site in sites),
            *(partial(start, tree, OBJECTIVES[i % 2]) for i, tree in enumerate(trees)),
        ],
        "hard meshes": [
            partial(start_and_rest, meshes.varied(seed), OBJECTIVES[seed % 2])
            for seed in _HARD_SEEDS
        ],
        "faults": [partial(recover, seed) for seed in islice(filter(_is_quick, count()), 30)],
    }


def reach_runs():
    """The limits of a search bind only where a mesh is many hops across."""
    tree = meshes.wifi(80, 1, seed=0)
    for index, node in enumerate(tree["nodes"].values()):
        node["position"] = [30 * (index // 2) + index % 3, 25 * (index % 2)]
    ends = ({"source": f"n{i}", "destination": f"n{i + 7}"} for i in range(0, 80, 10))
    tree["streams"] = {f"s{i}": each for i, each in enumerate(ends)}
    return {"corridor": [partial(start, tree, "proportional-fair", 1e-2)]}


def _measure(groups):
    return {name: [run() for run in runs] for name, runs in groups.items()}


def _change(runs, usual, field):
    ratios = (getattr(a, field) / getattr(b, field) for a, b in zip(runs, usual, strict=True))
    return f"{geometric_mean(ratios) - 1:+.0%}"


def rounds_table(heuristics, runs):
    groups = runs()
    yield "off", *(f"rounds: {name}" for name in groups), "unproven", "restless", "bytes"

    def failures(everything):
        return sum(not r.is_proven for r in everything), sum(r.is_restless for r in everything)

    usual = _measure(groups)
    all_usual = [run for each in usual.values() for run in each]
    totals = (f"{sum(run.rounds for run in each)} in {len(each)}" for each in usual.values())
    yield "nothing", *totals, *failures(all_usual), f"{sum(r.bytes for r in all_usual):,}"
    for name, switched_off in heuristics.items():
        with switched_off:
            found = _measure(groups)
        everything = [run for each in found.values() for run in each]
        rounds = (_change(found[group], usual[group], "rounds") for group in groups)
        yield name, *rounds, *failures(everything), _change(everything, all_usual, "bytes")


def traffic_table(heuristics):
    """These save most after the proof, so each run goes on until its plan has settled."""
    yield "off", *(f"bytes: {name}" for name in LAYOUTS), "rounds"
    for name, switched_off in {"nothing": nullcontext(), **heuristics}.items():
        with switched_off:
            results = [
                [simulated(path, each, delay=0.005).converge(1000) for each in OBJECTIVES]
                for path in LAYOUTS.values()
            ]
        sent = (f"{sum(each.traffic.bytes for each in pair):,}" for pair in results)
        yield name, *sent, sum(each.rounds for pair in results for each in pair)


def plan_table(heuristics):
    """These leave the optimisation alone, so the plan judges them."""
    yield "off", "plan over the bound: mean", "least", "floors missed", "seconds", "bytes"
    trees = [make(seed) for make in (meshes.tight, meshes.forwarding) for seed in range(4)]
    for name, switched_off in {"nothing": nullcontext(), **heuristics}.items():
        with switched_off:
            runs = (simulated(tree, OBJECTIVES[i % 2], 1e-3) for i, tree in enumerate(trees))
            results = [each.converge(1000) for each in runs]
        parts = [each.plan.value / each.upper_bound for each in results]
        missed = sum(not each.floors.met for each in results)
        seconds = sum(each.traffic.virtual_seconds for each in results)
        sent = sum(each.traffic.bytes for each in results)
        yield name, f"{mean(parts):.1%}", f"{min(parts):.1%}", missed, round(seconds), f"{sent:,}"


def main(words):
    logging.disable(logging.WARNING)
    for table, heuristics in (
        (partial(rounds_table, runs=optimiser_runs), OPTIMISER),
        (partial(rounds_table, runs=reach_runs), REACH),
        (traffic_table, TRAFFIC),
        (plan_table, PLAN),
    ):
        chosen = {n: off for n, off in heuristics.items() if any(w in n for w in words or [""])}
        for index, row in enumerate(table(chosen) if chosen else ()):
            print("\n" * (index == 0) + f"| {' | '.join(map(str, row))} |", flush=True)
            if index == 0:
                print("|" + " --- |" * len(row))


if __name__ == "__main__":
    main(sys.argv[1:])
